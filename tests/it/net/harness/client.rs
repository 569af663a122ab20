//! The shortest use of each protocol over a given route.

use actix_tether::{http, manager::Manager, net, ws};
use futures::StreamExt;

use super::{PATIENCE, Server};

pub(crate) async fn host(net: &net::Config, url: &str) -> http::Host {
    let config = http::Config::new(url)
        .unwrap()
        .net(net.clone())
        .max_retries(0);
    Manager::start().host(config).await.unwrap()
}

pub(crate) async fn fetch(net: &net::Config, url: &str) -> Result<http::Response, http::Error> {
    host(net, url).await.get("/path?q=1").send().await
}

pub(crate) async fn connection(net: &net::Config, url: &str) -> ws::Connection {
    let config = ws::Config::new(url).unwrap().net(net.clone());
    Manager::start().connection(config).await.unwrap()
}

/// Opens a WebSocket and checks that each message comes back.
pub(crate) async fn echo(net: &net::Config, url: &str, messages: &[String]) {
    let feed = connection(net, url).await;
    let mut events = feed.events();
    let exchange = async {
        feed.connect().await.unwrap();
        for message in messages {
            feed.submit(message.clone()).unwrap();
        }
        for sent in messages {
            let received = loop {
                if let ws::Event::Message(message) = events.next().await.unwrap() {
                    break message;
                }
            };
            assert!(received.text() == Some(sent), "the echo differs");
        }
    };
    tokio::time::timeout(PATIENCE, exchange).await.unwrap();
}

pub(crate) async fn both_protocols_work(net: &net::Config, server: &Server, host: &str) {
    let response = fetch(net, &server.url("http", host)).await.unwrap();
    assert_eq!(response.text().unwrap(), "hello");
    echo(net, &server.url("ws", host), &["ping".into()]).await;
}
