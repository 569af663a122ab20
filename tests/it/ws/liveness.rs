//! Dead links, stale feeds and pings.

use actix_tether::testkit::Fault;

use super::*;

#[test]
fn a_half_open_link_is_pinged_at_15_seconds_and_replaced_at_25() {
    simulate(1, async {
        let venue = Venue::start();
        let (_feed, mut events, session) = open(&venue, config(&venue)).await;
        let start = Instant::now();
        session.mute();
        venue.until(|record| !record.pings().is_empty()).await;
        assert_elapsed(start, secs(15));
        assert_eq!(
            take(&mut events, 2).await,
            ["error Dead", "closed 1006 by Network"]
        );
        assert_elapsed(start, secs(25));
        assert_eq!(take(&mut events, 2).await, ["reconnecting 1", "open 2"]);
    });
}

#[test]
fn answered_pings_do_not_hide_a_stale_feed() {
    simulate(1, async {
        let venue = Venue::start();
        let (_feed, mut events, session) = open(&venue, config(&venue).stale_after(secs(60))).await;
        sleep(secs(50)).await;
        session.send("data");
        let start = Instant::now();
        assert_eq!(
            take(&mut events, 3).await,
            ["data", "error Stale", "closed 1000 by Client"]
        );
        assert_elapsed(start, secs(60));
    });
}

#[test]
fn pongs_alone_keep_a_quiet_link_up_and_give_the_round_trip() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, mut events, _session) = open(&venue, config(&venue)).await;
        venue.inject(Fault::Delay(millis(40)), secs(7200));
        sleep(secs(3600)).await;
        assert!(queued(&mut events).is_empty());
        for round_trip in [feed.stats().round_trip, feed.ping().await] {
            assert!((millis(40)..millis(45)).contains(&round_trip.unwrap()));
        }
    });
}

#[test]
fn a_busy_link_is_not_pinged() {
    simulate(1, async {
        let venue = Venue::start();
        let (_feed, _events, session) = open(&venue, config(&venue)).await;
        for _ in 0..20 {
            sleep(secs(14)).await;
            session.send("tick");
        }
        assert_eq!(venue.record().pings(), []);
    });
}

#[test]
fn dead_after_alone_scales_the_ping_and_its_maximum_turns_the_check_off() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, mut events, session) = open(&venue, config(&venue).dead_after(secs(5))).await;
        let start = Instant::now();
        session.mute();
        assert_eq!(next_error(&mut events).await.kind(), ErrorKind::Dead);
        assert_elapsed(start, secs(5));
        assert_eq!(venue.record().pings().len(), 1);

        drop(feed.reconfigure(config(&venue).dead_after(None)));
        venue.accept().await.mute();
        sleep(secs(86_400)).await;
        assert_eq!((feed.state(), feed.stats().epoch), (State::Working, 2));
    });
}

#[test]
fn time_spent_waiting_for_a_subscriber_is_not_held_against_the_server() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, _, session) = open(&venue, config(&venue).stale_after(secs(30))).await;
        let mut slow = feed.subscriber().max_queued_bytes(1000).events();
        session.send("x".repeat(2000));
        sleep(secs(600)).await;
        let stats = feed.stats();
        assert_eq!(
            (stats.state, stats.epoch, stats.stalled),
            (State::Working, 1, true)
        );
        assert!(venue.record().pings().len() >= 39, "heartbeats go on");

        let start = Instant::now();
        assert_eq!(next_error(&mut slow).await.kind(), ErrorKind::Stale);
        assert_elapsed(start, secs(30));
    });
}
