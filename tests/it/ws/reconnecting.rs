//! When a connection tries again, and when it gives up.

use actix_tether::{
    limit::Budget,
    testkit::{Fault, Metered},
};

use super::*;

fn delays(events: &mut Events) -> Vec<std::time::Duration> {
    let delay = |event| match event {
        Event::Reconnecting(wait) => Some(wait.delay()),
        _ => None,
    };
    queued(events).into_iter().filter_map(delay).collect()
}

#[test]
fn a_dropped_link_is_marked_and_replaced_on_real_sockets() {
    on_loopback(async {
        let venue = Venue::builder().tls().build();
        let (feed, mut events, first) = open(&venue, config(&venue).on_open("hello")).await;
        assert_eq!(first.recv_text().await, "hello");
        first.send("one");
        assert_eq!(take(&mut events, 1).await, ["one"]);
        first.reset();
        let second = venue.accept().await;
        assert_eq!(second.recv_text().await, "hello");
        second.send("two");
        let expected = [
            "error Transport",
            "closed 1006 by Network",
            "reconnecting 1",
            "open 2",
            "ready 2",
            "two",
        ];
        assert_eq!(take(&mut events, 6).await, expected);
        let stats = feed.stats();
        assert_eq!(
            (stats.state, stats.epoch, stats.reconnects),
            (State::Working, 2, 1)
        );
        assert_eq!(
            (
                stats.messages_received,
                stats.messages_sent,
                stats.bytes_sent
            ),
            (2, 2, 10)
        );
    });
}

#[test]
fn a_server_that_upgrades_and_resets_sees_the_delays_grow() {
    simulate(1, async {
        let venue = Venue::builder().on_session(async |it| it.reset()).build();
        let (feed, mut events) = create(config(&venue)).await;
        feed.connect();
        sleep(secs(300)).await;
        let delays = delays(&mut events);
        assert!(delays.len() > 12);
        for (at, delay) in delays.into_iter().enumerate() {
            let step = millis(100 << at).min(secs(30));
            assert!((step / 2..=step).contains(&delay), "{at}: {delay:?}");
        }
    });
}

#[test]
fn the_backoff_starts_over_only_after_ten_seconds_of_health() {
    simulate(1, async {
        let venue = Venue::start();
        let (_feed, mut events, mut session) = open(&venue, config(&venue)).await;
        for (life, attempt) in [(9, 1), (9, 2), (11, 1)] {
            sleep(secs(life)).await;
            session.reset();
            session = venue.accept().await;
            assert_eq!(
                take(&mut events, 5).await[2],
                format!("reconnecting {attempt}")
            );
        }
    });
}

#[test]
fn a_cap_on_reconnects_ends_in_an_event_and_fails_connect() {
    simulate(1, async {
        let venue = Venue::start();
        venue.inject(Fault::Unreachable, secs(60));
        let (feed, mut events) = create(config(&venue).max_reconnects(2)).await;
        let stopped = feed.connect().await.unwrap_err();
        assert_eq!(stopped.error().unwrap().kind(), ErrorKind::Dial);
        let expected = [
            "error Dial",
            "reconnecting 1",
            "error Dial",
            "reconnecting 2",
            "error Dial",
            "stopped Exhausted",
        ];
        assert_eq!(take(&mut events, 6).await, expected);
        sleep(secs(100)).await;
        assert_eq!((feed.state(), feed.stats().attempts), (State::Stopped, 3));
        feed.connect().await.unwrap();
    });
}

#[test]
fn a_refusal_that_waiting_cannot_cure_stops_only_a_connection_that_never_worked() {
    simulate(1, async {
        let venue = Venue::start();
        venue.inject(Fault::RefuseUpgrade(401), secs(5));
        let (feed, _events) = create(config(&venue)).await;
        assert!(matches!(feed.connect().await, Err(Stopped::Fatal(_))));
        sleep(secs(60)).await;
        assert_eq!(venue.record().upgrades().len(), 1);

        feed.connect().await.unwrap();
        venue.inject(Fault::RefuseUpgrade(401), secs(5));
        venue.reset();
        sleep(secs(60)).await;
        assert_eq!((feed.state(), feed.stats().epoch), (State::Working, 2));
    });
}

#[test]
fn retry_after_on_an_upgrade_is_obeyed_even_through_a_new_connect() {
    simulate(1, async {
        let venue = Venue::builder()
            .on_upgrade(|request| match request.number() {
                1 => Reply::too_many_requests(secs(120)),
                _ => Reply::switch(),
            })
            .build();
        let (feed, mut events) = create(config(&venue)).await;
        let start = Instant::now();
        feed.connect();
        settle().await;
        assert_eq!(delays(&mut events), [secs(120)]);
        feed.disconnect().await;
        feed.connect().await.unwrap();
        assert_elapsed(start, secs(120));
    });
}

#[test]
fn an_attempt_that_is_never_answered_times_out() {
    simulate(1, async {
        let venue = Venue::start();
        venue.inject(Fault::Unanswered, secs(5));
        let (feed, mut events) = create(config(&venue)).await;
        let (start, connected) = (Instant::now(), feed.connect());
        assert_eq!(
            next_error(&mut events).await.kind(),
            ErrorKind::TimedOut(ws::Stage::Upgrade)
        );
        assert_elapsed(start, secs(10));
        connected.await.unwrap();
    });
}

#[test]
fn a_day_of_drops_at_55_seconds_stays_within_a_daily_budget() {
    simulate(1, async {
        let day = secs(86_400);
        let venue = Venue::builder()
            .limit(Metered::Upgrades, 1000, day)
            .on_session(async |it| {
                sleep(secs(55)).await;
                it.reset();
            });
        let venue = venue.build();
        let budget = Budget::rolling(1000, day).unwrap();
        let feed = Manager::start()
            .connection(config(&venue).connect_budget(budget))
            .await
            .unwrap();
        feed.connect();
        sleep(day).await;
        assert_eq!(venue.record().upgrades().len(), 1000);
        sleep(secs(600)).await;
        assert!(venue.record().upgrades().len() > 1005);
        assert_eq!(venue.record().violations(), []);
    });
}

#[test]
fn a_new_config_takes_effect_at_once_and_a_bad_one_changes_nothing() {
    simulate(1, async {
        let (old, new) = (Venue::start(), Venue::start());
        let (feed, mut events, _session) = open(&old, config(&old)).await;
        let error = feed.reconfigure(config(&new).max_message_size(0)).await;
        assert!(
            matches!(error, Err(actix_tether::ReconfigureError::Config(it)) if it.setting() == "max_message_size")
        );

        feed.submit("for the old").unwrap();
        drop(feed.reconfigure(config(&new).on_open("for the new")));
        feed.connect().await.unwrap();
        assert_eq!(
            take(&mut events, 3).await,
            ["closed 1000 by Client", "open 2", "ready 2"]
        );
        assert_eq!(new.accept().await.recv_text().await, "for the new");
        assert_eq!(old.record().texts(), ["for the old"]);
    });
}
