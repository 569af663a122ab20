//! Panics in a connection actor.

use std::sync::atomic::{AtomicBool, Ordering};

use actix_tether::{
    limit::Budget,
    manager::RestartPolicy,
    ws::{Config, Connection, Outgoing},
};

use super::*;

/// Checks that `crash` restarts one connection once, and touches nothing else.
async fn restarts_once(describe: impl FnOnce(Config) -> Config, crash: impl FnOnce(&Connection)) {
    let (venue, manager) = (Venue::builder().echo().build(), Manager::start());
    let ((reporter, mut reports), (subscriber, mut inbox)) = (mailbox(), mailbox());
    manager.subscribe(reporter);
    let feed = manager
        .connection(describe(config(&venue)).name("a"))
        .await
        .unwrap();
    let sibling = manager.connection(config(&venue).name("b")).await.unwrap();
    let (addr, mut events) = (feed.addr(), feed.events());
    feed.subscribe(subscriber);
    feed.connect().await.unwrap();
    sibling.connect().await.unwrap();

    crash(&feed);
    let expected = [
        "open 1",
        "ready 1",
        "error Panicked",
        "closed 1006 by Client",
        "reconnecting 1",
        "open 2",
        "ready 2",
    ];
    assert_eq!(take(&mut events, 7).await, expected);
    addr.do_send(actix_tether::ws::Submit::new("by address"));
    assert_eq!(take(&mut events, 1).await, ["by address"]);
    feed.send("by handle").await.unwrap();
    assert_eq!(take(&mut inbox, 9).await[7..], ["by address", "by handle"]);

    let restarts: Vec<_> = manager.children().iter().map(|it| it.restarts).collect();
    assert_eq!((restarts, sibling.stats().epoch), (vec![1, 0], 1));
    manager.shutdown(secs(60)).await;
    assert!(
        matches!(reports.next().await, Some(Report::Restarted { child, .. }) if &*child == "a")
    );
    assert!(reports.next().await.is_none());
}

#[test]
fn a_panic_in_a_handler_restarts_that_connection_once() {
    on_loopback(restarts_once(|config| config, Connection::inject_panic));
}

#[test]
fn a_panic_in_the_socket_future_restarts_that_connection_once() {
    use actix_tether::{
        BoxError,
        ws::{Meaning, Message, Protocol, Session},
    };

    struct Fragile;

    impl Protocol for Fragile {
        fn read<'a>(
            &mut self,
            message: &'a Message,
            _: &mut Session,
        ) -> Result<Meaning<'a>, BoxError> {
            assert_ne!(message.text(), Some("poison"));
            Ok(Meaning::Other)
        }
    }

    on_loopback(restarts_once(
        |config| config.protocol(|| Fragile),
        |feed| drop(feed.submit("poison")),
    ));
}

#[test]
fn a_panic_in_the_attempt_hook_does_not_fail_connect() {
    static HAS_PANICKED: AtomicBool = AtomicBool::new(false);
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        let config = config(&venue).before_attempt(async |attempt| {
            assert!(HAS_PANICKED.swap(true, Ordering::Relaxed));
            Ok(attempt)
        });
        manager
            .connection(config)
            .await
            .unwrap()
            .connect()
            .await
            .unwrap();
        assert_eq!(manager.children()[0].restarts, 1);
    });
}

#[test]
fn pending_messages_get_their_results_and_the_spent_budget_survives() {
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        let config = config(&venue).budget(Budget::rolling(1, secs(60)).unwrap());
        let feed = manager.connection(config.control_cost(0)).await.unwrap();
        feed.connect().await.unwrap();
        feed.send("first").await.unwrap();
        let start = Instant::now();
        let plain = feed.submit("plain").unwrap();
        let kept = feed.submit(Outgoing::new("kept").keep()).unwrap();
        settle().await;
        feed.inject_panic();
        assert!(!plain.await.unwrap_err().may_have_been_sent());
        kept.await.unwrap();
        assert!(start.elapsed() >= secs(60));
        settle().await;
        assert_eq!(venue.record().texts(), ["first", "kept"]);
    });
}

#[test]
fn the_sixth_panic_in_a_minute_stops_a_child_for_good() {
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        let feed = manager.connection(config(&venue)).await.unwrap();
        let (mut events, (reporter, reports)) = (feed.events(), mailbox());
        manager.subscribe(reporter);
        for pause in [13; 10].into_iter().chain([60, 1, 1, 1, 1, 1]) {
            sleep(secs(pause)).await;
            assert!(!manager.children()[0].failed);
            feed.inject_panic();
        }
        assert_eq!(
            take(&mut events, 99).await.last().unwrap(),
            "stopped Panicked"
        );
        assert!(matches!(feed.connect().await, Err(Stopped::Panicked(_))));
        assert!(matches!(
            reports.skip(15).next().await,
            Some(Report::Failed { .. })
        ));
        let child = &manager.children()[0];
        assert_eq!(
            (child.restarts, child.failed, feed.state()),
            (15, true, State::Stopped)
        );
    });
}

#[test]
fn the_restart_limit_is_configurable() {
    simulate(1, async {
        let venue = Venue::start();
        let manager = Manager::builder()
            .restart(RestartPolicy::new(0, secs(1)))
            .build()
            .unwrap();
        let feed = manager.connection(config(&venue)).await.unwrap();
        feed.connect().await.unwrap();
        let mut events = feed.events();
        settle().await;
        feed.inject_panic();
        assert_eq!(
            take(&mut events, 9).await[2..],
            [
                "error Panicked",
                "closed 1006 by Client",
                "stopped Panicked"
            ]
        );
    });
}
