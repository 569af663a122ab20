//! A script controls a WebSocket session, as seen by a client that is not ours.

use std::{io, time::Duration};

use actix_tether::testkit::{Metered, Payload, Reply, Seen, Venue};
use futures::{SinkExt, StreamExt};
use tokio::{io::AsyncWriteExt, net::TcpStream};
use tokio_tungstenite::{
    WebSocketStream, client_async,
    tungstenite::{Error, Message, error::ProtocolError},
};

type Client = WebSocketStream<TcpStream>;

async fn try_connect(venue: &Venue) -> Result<Client, Error> {
    let socket = TcpStream::connect(venue.addr().unwrap()).await?;
    Ok(client_async(venue.ws_url("/feed?key=a%20b"), socket)
        .await?
        .0)
}

async fn connect(venue: &Venue) -> Client {
    try_connect(venue).await.unwrap()
}

async fn next(client: &mut Client) -> Message {
    client.next().await.unwrap().unwrap()
}

async fn close_code(client: &mut Client) -> u16 {
    match next(client).await {
        Message::Close(Some(close)) => close.code.into(),
        other => panic!("expected a Close frame, got {other:?}"),
    }
}

#[actix::test]
async fn an_accepted_session_talks_both_ways_and_is_recorded() {
    let venue = Venue::start();
    let mut client = connect(&venue).await;
    let session = venue.accept().await;
    assert_eq!(session.request().query("key").unwrap(), "a b");
    assert!(!format!("{session:?}").contains("key="));

    client.send("hello".into()).await.unwrap();
    assert_eq!(session.recv_text().await, "hello");
    session.send_fragments("héllo", [2, 0, 1]);
    session.send(vec![1, 2]);
    session.send_raw(&b"\x81\x03raw"[..]);
    session.ping("beat");
    assert_eq!(next(&mut client).await, "héllo".into());
    assert_eq!(next(&mut client).await, vec![1, 2].into());
    assert_eq!(next(&mut client).await, "raw".into());
    assert_eq!(next(&mut client).await, Message::Ping("beat".into()));
    client.flush().await.unwrap();

    session.close(4000, "bye");
    assert_eq!(close_code(&mut client).await, 4000);
    assert!(client.next().await.is_none());
    drop(client);
    session.ended().await;
    let record = venue.record();
    assert_eq!(record.attempts().len(), 1);
    assert_eq!(record.texts(), ["hello"]);
    assert_eq!(record.pongs(), ["beat"]);
    assert_eq!(record.closes(), [(4000, "bye".into())]);
    assert_eq!(record.violations(), []);
}

#[actix::test]
async fn a_broadcast_reaches_every_session_after_its_script_has_returned() {
    let venue = Venue::builder()
        .on_session(async |session| session.send(session.number().to_string()))
        .build();
    let mut clients = [connect(&venue).await, connect(&venue).await];
    assert_eq!(next(&mut clients[0]).await, "1".into());
    assert_eq!(next(&mut clients[1]).await, "2".into());
    assert_eq!(venue.broadcast("all"), 2);
    for client in &mut clients {
        assert_eq!(next(client).await, "all".into());
    }
}

#[actix::test]
async fn a_reset_differs_from_hanging_up() {
    let venue = Venue::start();
    let mut client = connect(&venue).await;
    venue.accept().await.reset();
    let error = client.next().await.unwrap().unwrap_err();
    assert!(matches!(error, Error::Io(error) if error.kind() == io::ErrorKind::ConnectionReset));

    let mut client = connect(&venue).await;
    venue.accept().await.hang_up();
    let error = client.next().await.unwrap().unwrap_err();
    assert!(matches!(
        error,
        Error::Protocol(ProtocolError::ResetWithoutClosingHandshake)
    ));
}

#[actix::test]
async fn ignored_pings_are_recorded_and_get_no_pong() {
    let venue = Venue::start();
    let mut client = connect(&venue).await;
    let session = venue.accept().await;
    client.send(Message::Ping("1".into())).await.unwrap();
    assert_eq!(next(&mut client).await, Message::Pong("1".into()));
    session.ignore_pings();
    client.send(Message::Ping("2".into())).await.unwrap();
    venue.until(|record| record.pings().len() == 2).await;
    session.send("data");
    assert_eq!(next(&mut client).await, "data".into());
}

#[actix::test]
async fn one_message_too_many_closes_the_session_and_is_a_violation() {
    let venue = Venue::builder()
        .echo()
        .limit(Metered::Messages, 2, Duration::MAX)
        .build();
    let mut client = connect(&venue).await;
    for _ in 0..2 {
        client.send("ok".into()).await.unwrap();
        assert_eq!(next(&mut client).await, "ok".into());
    }
    client.send("excess".into()).await.unwrap();
    assert_eq!(close_code(&mut client).await, 1008);
    assert_eq!(
        venue.record().violations(),
        [Seen::OverLimit(Metered::Messages)]
    );
}

#[actix::test]
async fn an_unmasked_frame_is_a_violation() {
    let venue = Venue::start();
    let mut client = connect(&venue).await;
    client.get_mut().write_all(b"\x81\x01x").await.unwrap();
    assert_eq!(close_code(&mut client).await, 1002);
    assert!(matches!(
        venue.record().violations()[..],
        [Seen::Invalid(_)]
    ));
    assert_eq!(venue.record().messages(), [] as [Payload; 0]);
}

#[actix::test]
async fn a_script_can_refuse_an_upgrade() {
    let venue = Venue::builder()
        .on_upgrade(|request| match request.number() {
            1 => Reply::too_many_requests(Duration::from_millis(1500)),
            _ => Reply::switch(),
        })
        .build();
    let Err(Error::Http(refusal)) = try_connect(&venue).await else {
        panic!("not refused")
    };
    assert_eq!(refusal.status(), 429);
    assert_eq!(refusal.headers()["retry-after"], "2");
    let _client = connect(&venue).await;
    assert_eq!(venue.accept().await.number(), 1);
}

#[actix::test]
#[should_panic(expected = "a script of the venue panicked: wrong login")]
async fn a_panic_in_a_script_fails_the_test() {
    let venue = Venue::builder()
        .on_session(async |session| {
            session.send("about to fail");
            panic!("wrong login");
        })
        .build();
    next(&mut connect(&venue).await).await;
}

#[tokio::test]
async fn a_venue_on_its_own_thread_needs_no_actix_system() {
    let venue = Venue::on_thread(|| Venue::builder().echo());
    let mut client = connect(&venue).await;
    client.send("echo".into()).await.unwrap();
    assert_eq!(next(&mut client).await, "echo".into());
    drop(venue);
    assert!(client.next().await.unwrap().is_err());
}
