//! A burst takes little memory from those who keep up, and none for long.

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, StreamHandler};
use actix_tether::{Manager, testkit::simulate, ws};
use tokio::time::sleep;

use super::{
    KIB, MIB, OVERHEAD, TURN, capped,
    flood::{Flood, frame},
    gauge::Held,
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
    let _turn = TURN.lock();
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
    let _turn = TURN.lock();
    simulate(1, async {
        let config = Flood::frames(b"", b"x", 0).reading().ws();
        let feed = Manager::start().connection(config).await.unwrap();
        feed.connect().await.unwrap();
        feed.send("first").await.unwrap();
        let before = Held::now().heap;

        let receipts: Vec<_> = (0..1_000).map(|_| feed.submit("x").unwrap()).collect();
        for receipt in receipts {
            receipt.await.unwrap();
        }
        let busy = Held::now().heap;
        sleep(Duration::from_secs(16)).await;
        let after = Held::now().heap;
        println!("burst of sending: before {before}, busy {busy}, after {after}");
        assert_eq!(feed.state(), ws::State::Working);
        assert!(busy > before + 64 * KIB && after < before + 16 * KIB);
    });
}
