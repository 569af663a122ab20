//! Closing, by either side.

use super::*;

#[test]
fn a_close_on_request_sends_what_came_before_it_and_never_reconnects() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, mut events, _session) = open(&venue, config(&venue)).await;
        let before = feed.submit("before").unwrap();
        let closed = feed.close(4000, "done").unwrap();
        let after = feed.submit("after").unwrap();
        closed.await;
        before.await.unwrap();
        assert!(!after.await.unwrap_err().may_have_been_sent());
        assert_eq!(
            take(&mut events, 2).await,
            ["closed 4000 by Client", "stopped Requested"]
        );
        sleep(secs(600)).await;
        let record = venue.record();
        assert_eq!(record.texts(), ["before"]);
        assert_eq!(record.closes(), [(4000, "done".to_owned())]);
        assert_eq!((record.attempts().len(), venue.open_links()), (1, 0));
    });
}

#[test]
fn a_server_that_ignores_our_close_is_dropped_after_two_seconds() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, mut events, session) = open(&venue, config(&venue)).await;
        session.ignore_close();
        let start = Instant::now();
        feed.disconnect().await;
        assert_elapsed(start, secs(2));
        assert_eq!(
            take(&mut events, 2).await,
            ["closed 1000 by Client", "stopped Requested"]
        );
        session.ended().await;
        assert_elapsed(start, secs(2));
    });
}

#[test]
fn the_servers_close_is_echoed_reported_and_followed_by_a_reconnect() {
    simulate(1, async {
        let venue = Venue::start();
        let (_feed, mut events, session) = open(&venue, config(&venue)).await;
        session.send("last");
        session.close(4001, "maintenance");
        assert_eq!(take(&mut events, 1).await, ["last"]);
        let Some(Event::Closed(closed)) = events.next().await else {
            panic!("no close");
        };
        assert_eq!(
            (closed.epoch(), closed.code(), closed.reason()),
            (1, 4001, "maintenance")
        );
        assert_eq!(closed.initiator(), ws::Initiator::Server);
        assert_eq!(take(&mut events, 2).await, ["reconnecting 1", "open 2"]);
        assert_eq!(venue.record().closes()[0].0, 4001);
    });
}

#[test]
fn disconnecting_during_an_attempt_or_a_wait_fails_connect() {
    simulate(1, async {
        for fault in [
            actix_tether::testkit::Fault::Unanswered,
            actix_tether::testkit::Fault::Unreachable,
        ] {
            let venue = Venue::start();
            venue.inject(fault, secs(5));
            let (feed, _events) = create(config(&venue)).await;
            let connected = feed.connect();
            settle().await;
            feed.disconnect().await;
            assert!(matches!(connected.await, Err(Stopped::Requested)));
            sleep(secs(600)).await;
            assert_eq!((feed.state(), feed.stats().attempts), (State::Stopped, 1));
        }
    });
}

#[test]
fn connect_right_after_disconnect_waits_for_the_old_socket_to_close() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, mut events, _session) = open(&venue, config(&venue)).await;
        feed.disconnect();
        feed.connect().await.unwrap();
        let expected = [
            "closed 1000 by Client",
            "stopped Requested",
            "open 2",
            "ready 2",
        ];
        assert_eq!(take(&mut events, 4).await, expected);
    });
}

#[test]
fn a_code_or_reason_that_cannot_go_on_the_wire_is_refused() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, _events, _session) = open(&venue, config(&venue)).await;
        for code in [0, 999, 1004, 1005, 1006, 1015, 2999, 5000] {
            assert_eq!(feed.close(code, "").unwrap_err().setting(), "close_code");
        }
        assert_eq!(
            feed.close(1000, &"é".repeat(62)).unwrap_err().setting(),
            "reason"
        );
        assert_eq!(feed.state(), State::Working);
    });
}
