//! A feed, a REST call and a program's own main loop, with no async code.

use std::{sync::mpsc, time::Duration};

use actix_tether::{
    BoxError,
    blocking::{self, Client, Driver},
    testkit::{Reply, Venue},
    ws::{Config, Event},
};

const PATIENCE: Duration = Duration::from_secs(30);

fn main() -> Result<(), BoxError> {
    let venue = Venue::on_thread(|| {
        let price = |_: &_| Reply::ok(r#"{"price":"64250.5"}"#);
        Venue::builder().echo().route("GET", "/price", price)
    });

    let reply = blocking::get(venue.http_url("/price"))
        .query("symbol", "BTC/USD")
        .send()?;
    println!("one-off request: {}", reply.text()?);

    in_the_background(&venue.ws_url("/"))?;
    from_our_own_loop(&venue.ws_url("/"))
}

/// The connection looks after itself on another thread, and we take events when we like.
fn in_the_background(url: &str) -> Result<(), BoxError> {
    let client = Client::start()?;
    let feed = client.connection(Config::new(url)?)?;
    let mut events = feed.events();
    feed.connect(PATIENCE)?;
    feed.send("hello")?;
    loop {
        if let Event::Message(message) = events.recv_timeout(PATIENCE)?.ok_or("no echo came")? {
            println!(
                "taken from the queue: {}",
                message.text().unwrap_or_default()
            );
            break;
        }
    }
    client.shutdown(PATIENCE)?;
    Ok(())
}

/// No thread is started: the connection works, and the callback runs, inside `process`.
fn from_our_own_loop(url: &str) -> Result<(), BoxError> {
    let driver = Driver::start()?;
    let feed = driver.client().connection(Config::new(url)?)?;
    let (echoed, echoes) = mpsc::channel();
    feed.on_event(move |event| {
        if let Event::Message(message) = event {
            let _ = echoed.send(message);
        }
    })?;
    feed.connect(PATIENCE)?;
    feed.send("hello again")?;
    while driver.process(PATIENCE)? > 0 {
        if let Ok(message) = echoes.try_recv() {
            println!(
                "passed to a callback: {}",
                message.text().unwrap_or_default()
            );
            return Ok(());
        }
    }
    Err("no echo came".into())
}
