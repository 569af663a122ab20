//! Queues stay bounded when whoever should empty them has stopped.

use std::{any::Any, future::pending, time::Duration};

use actix::{Actor, AsyncContext, Context, Handler, WrapFuture};
use actix_tether::{
    Manager,
    ws::{self, Overflow},
};
use tokio::time::sleep;

use super::{
    KIB, MIB, OVERHEAD, capped,
    flood::{Flood, frame},
    ran_in_child,
};

const CAPACITY: usize = 512 * KIB;
const CAP: usize = CAPACITY + OVERHEAD;
/// Virtual time passes only when the flood can go no further.
const SETTLED: Duration = Duration::from_secs(1);

struct Stuck;

impl Actor for Stuck {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.wait(pending().into_actor(self));
    }
}

impl Handler<ws::Event> for Stuck {
    type Result = ();

    fn handle(&mut self, _: ws::Event, _: &mut Context<Self>) {}
}

/// Floods a subscriber of each form that takes nothing, under each policy.
fn flood_stalled_subscribers(traffic: &str, unit: &[u8], total: usize) {
    for form in ["recipient", "events", "batches"] {
        for (policy, overflow) in [
            ("wait", Overflow::wait()),
            ("drop oldest", Overflow::drop_oldest()),
            ("keep latest", Overflow::keep_latest(|it| it.bytes().len())),
            ("evict", Overflow::evict()),
        ] {
            let flood = Flood::frames(b"", unit, total);
            let name = format!("stalled {form}, {policy}, {traffic}");
            capped(&name, CAP, async {
                let feed = Manager::start().connection(flood.ws()).await.unwrap();
                let subscriber = feed
                    .subscriber()
                    .max_queued_bytes(CAPACITY)
                    .overflow(overflow);
                let _kept: Box<dyn Any> = match form {
                    "recipient" => Box::new(subscriber.recipient(Stuck.start().recipient())),
                    "events" => Box::new(subscriber.events()),
                    _ => Box::new(subscriber.batches()),
                };
                feed.connect().await.unwrap();
                sleep(SETTLED).await;
                assert_eq!(feed.stats().stalled, policy == "wait", "{name}");
                assert!(policy == "wait" || flood.written() >= total, "{name}");
            });
        }
    }
}

#[test]
fn a_stalled_subscriber_holds_no_more_than_its_queue() {
    if ran_in_child() {
        return;
    }
    flood_stalled_subscribers("150 B", &frame(0x81, &[b'x'; 150]), 6 * MIB);
    flood_stalled_subscribers("40 KB", &frame(0x82, &[0; 40_000]), 8 * MIB);
}

struct Plain;

impl ws::Protocol for Plain {}

/// The peer answers no ping, so each keeps the connection reading for as long as it may.
#[test]
fn waits_on_a_stalled_connection_hold_no_more_than_the_reserve() {
    if ran_in_child() {
        return;
    }
    for times in [0, 8] {
        let flood = Flood::frames(b"", &frame(0x81, &[b'x'; 150]), 64 * MIB);
        let reserve = times as usize * CAPACITY;
        capped(&format!("reserve of {times}"), CAP + reserve, async {
            let config = flood.ws().protocol(|| Plain).stall_reserve(times);
            let feed = Manager::start().connection(config).await.unwrap();
            let _events = feed.subscriber().max_queued_bytes(CAPACITY).events();
            feed.connect().await.unwrap();
            for _ in 0..50 {
                assert_eq!(feed.ping().await, None);
            }
            assert!(feed.stats().stalled);
        });
        assert!(flood.written() > reserve / 2);
    }
}

/// Each message is then a batch of its own, with all the fixed costs of one.
#[test]
fn tiny_messages_of_alternating_kinds_are_charged_in_full() {
    if ran_in_child() {
        return;
    }
    let unit = [frame(0x81, &[b'x'; 14]), frame(0x82, &[0; 14])].concat();
    flood_stalled_subscribers("alternating", &unit, 128 * KIB);
}

#[test]
fn a_server_that_stops_reading_holds_no_more_than_the_send_queue() {
    if ran_in_child() {
        return;
    }
    let flood = Flood::frames(b"", &frame(0x89, &[0; 125]), MIB);
    let refused = capped("server stops reading", CAP, async {
        let config = flood.ws().max_queued_bytes(CAPACITY);
        let feed = Manager::start().connection(config).await.unwrap();
        feed.connect().await.unwrap();
        let mut refused = 0;
        for round in 0..4_000 {
            // A cancelled message must give back its memory along with its place.
            match feed.submit(vec![0; 8 * KIB]) {
                Ok(receipt) if round % 16 > 0 => receipt.cancel(),
                Ok(_) => {}
                Err(_) => refused += 1,
            }
            sleep(Duration::from_millis(1)).await;
        }
        refused
    });
    assert!(refused > 1_000, "{refused}");
}

#[test]
fn a_host_that_stops_reading_holds_no_more_than_its_queue() {
    if ran_in_child() {
        return;
    }
    let flood = Flood::raw(b"", b"x", 0);
    let refused = capped("host stops reading", CAP, async {
        let config = flood
            .http()
            .max_in_flight(1)
            .max_queued_requests(1_000)
            .max_queued_bytes(CAPACITY);
        let host = Manager::start().host(config).await.unwrap();
        let mut receipts = Vec::new();
        for _ in 0..200 {
            receipts.push(host.post("/").body(vec![0; 160 * KIB]).submit().ok());
            sleep(Duration::from_millis(1)).await;
        }
        receipts.iter().filter(|it| it.is_none()).count()
    });
    assert!(refused > 190, "{refused}");
}

#[test]
fn a_stream_that_is_not_read_stops_the_download() {
    if ran_in_child() {
        return;
    }
    let flood = Flood::raw(b"HTTP/1.1 200 OK\r\n\r\n", b"x", 64 * MIB);
    capped("stalled download", CAP, async {
        let host = Manager::start().host(flood.http()).await.unwrap();
        let _stream = host.get("/").stream().await.unwrap();
        sleep(SETTLED).await;
    });
    assert!(flood.written() < CAP);
}
