//! A burst takes little memory from those who keep up, and none for long.

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, StreamHandler};
use actix_tether::{Manager, testkit::simulate, ws};
use futures::future::try_join_all;
use tokio::time::sleep;

use super::{
    KIB, MIB, OVERHEAD, capped,
    flood::{Flood, frame},
    gauge::Held,
    ran_in_child,
};

struct Quick;

impl Actor for Quick {
    type Context = Context<Self>;
}

impl StreamHandler<ws::Event> for Quick {
    fn handle(&mut self, _: ws::Event, _: &mut Context<Self>) {}
}

/// actix hands an actor only a few items of a stream at each turn, and its queue could take 8 MiB.
#[test]
fn the_reader_does_not_run_far_ahead_of_a_quick_actor() {
    if ran_in_child() {
        return;
    }
    let flood = Flood::frames(b"", &frame(0x81, &[b'x'; 150]), 16 * MIB);
    capped("quick stream subscriber", OVERHEAD, async {
        let feed = Manager::start().connection(flood.ws()).await.unwrap();
        Quick::create(|ctx| {
            ctx.add_stream(feed.events());
            Quick
        });
        feed.connect().await.unwrap();
        sleep(Duration::from_secs(1)).await;
    });
    assert!(flood.written() >= 16 * MIB);
}

#[test]
fn the_room_that_a_burst_of_sending_took_is_returned() {
    if ran_in_child() {
        return;
    }
    simulate(1, async {
        let config = Flood::frames(b"", b"x", 0).reading().ws();
        let feed = Manager::start().connection(config).await.unwrap();
        feed.connect().await.unwrap();
        feed.send("first").await.unwrap();
        let before = Held::now().heap;

        // Twice as many would take 128 KiB, which the gauge takes for a pooled buffer.
        let receipts: Vec<_> = (0..500).map(|_| feed.submit("x").unwrap()).collect();
        for receipt in receipts {
            receipt.await.unwrap();
        }
        let busy = Held::now().heap;
        sleep(Duration::from_secs(16)).await;
        let after = Held::now().heap;
        println!("burst of sending: before {before}, busy {busy}, after {after}");
        assert_eq!(feed.state(), ws::State::Working);
        assert!(busy > before + 32 * KIB && after < before + 16 * KIB);
    });
}

#[test]
fn a_burst_of_requests_leaves_a_bounded_number_of_tasks() {
    if ran_in_child() {
        return;
    }
    simulate(1, async {
        let flood = Flood::raw(b"HTTP/1.1 204\r\nConnection: close\r\n\r\n", b"x", 0);
        let config = flood.reading().http().max_in_flight(500);
        let host = Manager::start().host(config).await.unwrap();
        let before = Held::now().tasks;
        let requests = (0..500).map(|_| host.get("/").send());
        try_join_all(requests).await.unwrap();
        sleep(Duration::from_secs(1)).await;
        let left = Held::now().tasks - before;
        assert!(left < 100, "{left}");
    });
}
