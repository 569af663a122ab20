//! Nothing builds up while a manager runs, and nothing is left when its last handle is dropped.

use std::time::Duration;

use actix::System;
use actix_tether::{
    Manager, http,
    testkit::{Venue, simulate},
    ws,
};
use futures::StreamExt;
use tokio::{net::TcpListener, time::sleep};

use super::{
    KIB,
    flood::{Flood, frame},
    gauge::Held,
    ran_in_child,
};

const CONNECTIONS: usize = 20;
const ROUNDS: usize = 5;
/// The test harness allocates a little meanwhile.
const SLACK: usize = 8 * KIB;

/// Leaves connections working, rotated, stopped and half open, and a request unanswered. Returns
/// what was held at the height of it.
async fn use_and_drop() -> Held {
    let venue = Venue::builder().echo().build();
    let mute = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mute_addr = mute.local_addr().unwrap();
    let manager = Manager::start();
    let mut kept = Vec::new();
    for number in 0..CONNECTIONS {
        let config = ws::Config::new(venue.ws_url("/")).unwrap();
        let feed = manager.connection(config).await.unwrap();
        let mut events = feed.events();
        feed.connect().await.unwrap();
        feed.send("hello").await.unwrap();
        while !matches!(events.next().await.unwrap(), ws::Event::Message(_)) {}
        match number % 3 {
            0 => feed.rotate().await.unwrap(),
            1 => feed.disconnect().await,
            _ => {}
        }
        kept.push((feed, events));
    }
    let config = ws::Config::new(format!("ws://{mute_addr}")).unwrap();
    let opening = manager.connection(config).await.unwrap();
    drop(opening.connect());
    let config = http::Config::new(format!("http://{mute_addr}")).unwrap();
    let waiting = manager.host(config.timeout(Duration::MAX)).await.unwrap();
    let _receipt = waiting.get("/").submit().unwrap();
    let _accepted = (mute.accept().await.unwrap(), mute.accept().await.unwrap());

    let config = http::Config::new(venue.http_url("/")).unwrap();
    let host = manager.host(config.accept([200, 404])).await.unwrap();
    host.get("/").send().await.unwrap();
    Held::now()
}

#[test]
fn nothing_is_left_after_the_last_handle_is_dropped() {
    if ran_in_child() {
        return;
    }
    System::new().block_on(async {
        // The first round also fills what is made once per thread or process.
        let cold = Held::now();
        use_and_drop().await;
        let before = cold.regained(256 * KIB).await;
        for _ in 0..ROUNDS {
            let busy = use_and_drop().await;
            assert!(busy.tasks >= before.tasks + CONNECTIONS, "{busy:?}");
            assert!(busy.heap > before.heap + 10 * SLACK, "{busy:?}");
            let after = before.regained(SLACK).await;
            println!("before {before:?}, busy {busy:?}, after {after:?}");
        }
    });
}

#[test]
fn reconnects_rotations_and_removals_leave_nothing_behind() {
    if ran_in_child() {
        return;
    }
    simulate(1, async {
        let flood = Flood::frames(&frame(0x81, b"tick"), b"x", 0).reading();
        let config = flood.ws().max_reconnects(u32::MAX);
        let manager = Manager::start();
        let feed = manager.connection(config.clone()).await.unwrap();
        actix::spawn(feed.events().for_each(async |_| ()));
        let churn = async |rounds| {
            for _ in 0..rounds {
                feed.connect().await.unwrap();
                feed.send("hello").await.unwrap();
                feed.rotate().await.unwrap();
                let guest = manager.connection(config.clone()).await.unwrap();
                guest.connect().await.unwrap();
                assert!(manager.remove(guest.name(), Duration::ZERO).await);
                // The peer answers no ping, so the socket is found dead and replaced.
                sleep(Duration::from_secs(30)).await;
            }
            Held::now()
        };
        let (before, after) = (churn(20).await, churn(500).await);
        println!("before {before:?}, after {after:?}");
        assert!(feed.stats().reconnects >= 500);
        assert!(after.heap <= before.heap + SLACK);
        assert!(after.tasks <= before.tasks);
    });
}

#[test]
fn a_connection_keeps_no_room_for_the_socket_that_it_has_replaced() {
    if ran_in_child() {
        return;
    }
    simulate(1, async {
        let config = Flood::frames(b"", b"x", 0).reading().ws();
        let (manager, mut feeds) = (Manager::start(), Vec::new());
        for _ in 0..100 {
            let feed = manager.connection(config.clone()).await.unwrap();
            feed.connect().await.unwrap();
            feeds.push(feed);
        }
        let before = Held::now().heap;
        for feed in &feeds {
            feed.rotate().await.unwrap();
        }
        sleep(Duration::from_secs(10)).await;
        let growth = Held::now().heap.saturating_sub(before);
        assert!(growth / feeds.len() < 300, "{growth}");
    });
}
