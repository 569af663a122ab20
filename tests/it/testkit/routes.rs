//! Routes answer HTTP requests well or badly, as seen on a raw socket.

use std::{io, time::Duration};

use actix_tether::testkit::{Metered, Reply, Seen, Venue};
use futures::stream;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

/// Writes `requests` and reads until the venue hangs up.
async fn exchange(venue: &Venue, requests: &str) -> io::Result<String> {
    let mut socket = TcpStream::connect(venue.addr().unwrap()).await?;
    socket.write_all(requests.as_bytes()).await?;
    socket.shutdown().await?;
    let mut replies = String::new();
    socket.read_to_string(&mut replies).await?;
    Ok(replies)
}

#[actix::test]
async fn one_link_carries_several_requests_to_their_routes() {
    let venue = Venue::builder()
        .route("POST", "/order", |request| {
            Reply::status(201).body(request.body().clone())
        })
        .route("GET", "/chunks", |_| {
            Reply::chunks(stream::iter(["ab", "", "c"]))
        })
        .route("GET", "/raw", |_| {
            Reply::later(async { Reply::raw("nonsense") })
        })
        .build();
    let requests = "POST /order?id=1 HTTP/1.1\r\ncontent-length: 3\r\n\r\nbuy\
        GET /order HTTP/1.1\r\n\r\nGET /chunks HTTP/1.1\r\n\r\nGET /raw HTTP/1.1\r\n\r\n";
    assert_eq!(
        exchange(&venue, requests).await.unwrap(),
        "HTTP/1.1 201 Created\r\ncontent-length: 3\r\n\r\nbuy\
         HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n\
         HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n\
         nonsense"
    );
    let requests = venue.record().requests();
    assert_eq!(requests[0].target(), "/order?id=1");
    assert_eq!((requests[3].number(), requests[3].link()), (4, 1));
}

#[actix::test]
async fn a_request_is_recorded_even_if_it_is_never_answered_or_reset() {
    let venue = Venue::builder()
        .route("GET", "/never", |_| Reply::never())
        .on_request(|_| Reply::reset())
        .build();
    assert_eq!(
        exchange(&venue, "GET /never HTTP/1.1\r\n\r\n")
            .await
            .unwrap(),
        ""
    );
    let error = exchange(&venue, "GET /reset HTTP/1.1\r\n\r\n")
        .await
        .unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
    assert_eq!(venue.record().requests().len(), 2);
}

#[actix::test]
async fn requests_are_limited_by_weight() {
    let venue = Venue::builder()
        .on_request(|_| Reply::status(200))
        .limit(Metered::Requests, 10, Duration::from_secs(3600))
        .weigh(|request| request.path()[1..].parse().unwrap())
        .build();
    for (weight, status) in [(6, "200"), (5, "429"), (4, "200"), (1, "429")] {
        let reply = exchange(&venue, &format!("GET /{weight} HTTP/1.1\r\n\r\n")).await;
        assert_eq!(&reply.unwrap()[9..12], status);
    }
    assert_eq!(venue.record().violations().len(), 2);
}

#[actix::test]
async fn a_malformed_request_gets_400_and_is_a_violation() {
    let venue = Venue::start();
    let reply = exchange(&venue, "GET /a b HTTP/1.1\r\n\r\n").await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 400"));
    assert!(matches!(
        venue.record().violations()[..],
        [Seen::Invalid(_)]
    ));
}

#[test]
#[should_panic(expected = "loopback only")]
fn a_venue_refuses_to_listen_on_every_interface() {
    _ = Venue::builder().bind(([0, 0, 0, 0], 0).into());
}
