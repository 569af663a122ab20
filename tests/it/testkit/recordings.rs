//! Real exchange traffic survives TLS, fragmentation and drops, byte for byte and in order.

use std::{iter, time::Duration};

use actix_tether::{
    Manager,
    limit::Backoff,
    testkit::{Fault, Payload, Venue},
    ws,
};
use futures::StreamExt;
use tokio::time::timeout;

use crate::support::recordings;

#[actix::test]
async fn every_recorded_message_arrives_intact_through_fragments_and_drops() {
    let Some(recordings) = recordings::websockets() else {
        return;
    };
    for (seed, recording) in (1..).zip(recordings) {
        let messages = &recording.received;
        assert!(!messages.is_empty(), "{} holds no messages", recording.name);
        let sockets = timeout(Duration::from_secs(120), replay(seed, messages))
            .await
            .unwrap();
        assert!(sockets > 1, "{} was never interrupted", recording.name);
        let bytes: usize = messages.iter().map(|message| message.bytes().len()).sum();
        println!(
            "{}: {} messages, {bytes} bytes, {sockets} sockets",
            recording.name,
            messages.len()
        );
    }
}

/// Each socket takes up where the subscriber is, and ends in the middle of a message.
async fn replay(seed: u64, messages: &[Payload]) -> u64 {
    let mut rng = fastrand::Rng::with_seed(seed);
    let venue = Venue::builder().tls().build();
    venue.inject(Fault::PartialWrites(2_000), Duration::MAX);
    let quick = Duration::from_millis(1);
    let config = ws::Config::new(venue.ws_url("/")).unwrap().net(venue.net());
    let feed = Manager::start()
        .connection(config.backoff(Backoff::new(quick, quick)))
        .await
        .unwrap();
    let mut events = feed.events();
    feed.connect().await.unwrap();

    let (mut received, mut sockets) = (0, 0);
    while received < messages.len() {
        let session = venue.accept().await;
        sockets += 1;
        let end = messages
            .len()
            .min(received + rng.usize(1..=messages.len().div_ceil(8)));
        for message in &messages[received..end] {
            let (cuts, size) = (rng.usize(..6), message.bytes().len());
            session.send_fragments(
                message.clone(),
                iter::repeat_with(|| rng.usize(..=size / 3)).take(cuts),
            );
        }
        session.send_raw(&b"\x01\x04half\x80\x7e\x01\x00 of a message"[..]);
        // A reset may discard what is on its way, which hanging up does not.
        let orderly = rng.bool();
        match orderly {
            true => session.hang_up(),
            false => {
                session.flush().await;
                session.reset();
            }
        }
        loop {
            match events.next().await.unwrap() {
                ws::Event::Message(message) => {
                    assert!(received < end, "a message arrived that was never finished");
                    assert_eq!(
                        message.bytes(),
                        messages[received].bytes(),
                        "message {received}"
                    );
                    assert_eq!(
                        message.text().is_some(),
                        messages[received].text().is_some()
                    );
                    received += 1;
                }
                ws::Event::Closed(_) => break,
                _ => {}
            }
        }
        assert!(
            !orderly || received == end,
            "messages before the end of the stream were lost"
        );
    }
    sockets
}
