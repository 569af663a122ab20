//! Each deadline, and what it says of the outcome.

use actix_tether::{
    limit::Budget,
    testkit::{Fault, simulate},
};
use futures::stream;

use super::*;

#[test]
fn a_handshake_that_never_ends_times_out_as_not_sent() {
    simulate(1, async {
        let venue = Venue::builder().tls().build();
        venue.inject(Fault::Unanswered, secs(600));
        let host = start(config(&venue).connect_timeout(secs(2)).max_retries(0)).await;
        let began = Instant::now();
        assert_eq!(
            failure(host.post("/").send().await),
            (ErrorKind::DialTimeout, Outcome::NotSent)
        );
        assert_elapsed(began, secs(2));
    });
}

#[test]
fn the_deadline_of_an_attempt_covers_a_body_that_trickles() {
    simulate(1, async {
        let drip = |()| async {
            tokio::time::sleep(millis(100)).await;
            Some(("x", ()))
        };
        let venue = venue(move |_| Reply::chunks(stream::unfold((), drip)));
        let host = start(config(&venue).attempt_timeout(secs(3))).await;
        let began = Instant::now();
        assert_eq!(
            failure(host.post("/").send().await),
            (ErrorKind::AttemptTimeout, Outcome::Unknown)
        );
        assert_elapsed(began, secs(3));
    });
}

#[test]
fn the_total_deadline_covers_the_queue_and_the_retries() {
    simulate(1, async {
        let venue = venue(by_path);
        let config = config(&venue).budget(Budget::rolling(2, secs(60)).unwrap());
        let host = start(config.timeout(secs(5)).attempt_timeout(secs(3))).await;
        for (path, outcome) in [("/never", Outcome::Unknown), ("/queued", Outcome::NotSent)] {
            let began = Instant::now();
            assert_eq!(
                failure(host.get(path).send().await),
                (ErrorKind::TimedOut, outcome)
            );
            assert_elapsed(began, secs(5));
        }
        tokio::time::sleep(secs(120)).await;
        let at_once = host.post("/").timeout(Duration::ZERO).send().await;
        assert_eq!(failure(at_once), (ErrorKind::TimedOut, Outcome::NotSent));
        assert_eq!(targets(&venue), ["/never", "/never"]);
    });
}

#[test]
fn the_largest_durations_and_counts_do_not_overflow() {
    simulate(1, async {
        let venue = venue(|request| match request.number() {
            1 => Reply::status(503),
            2 => Reply::ok("ok"),
            _ => Reply::status(429).header("retry-after", "9".repeat(40)),
        });
        let max = Duration::MAX;
        let config = config(&venue)
            .timeout(max)
            .attempt_timeout(max)
            .connect_timeout(max);
        let config = config
            .idle_timeout(max)
            .pool_idle_timeout(max)
            .cool_down(max)
            .max_pause(max);
        let config = config
            .max_queued_requests(usize::MAX)
            .max_queued_bytes(usize::MAX)
            .max_in_flight(usize::MAX);
        let host = start(
            config
                .max_retries(u32::MAX)
                .max_body_size(usize::MAX)
                .trip_after(u32::MAX),
        )
        .await;
        host.get("/")
            .stream()
            .await
            .unwrap()
            .finish()
            .await
            .unwrap();
        assert_eq!(failure(host.get("/").send().await).0, ErrorKind::Status);
    });
}

#[test]
fn no_attempt_inherits_the_deadline_of_an_earlier_one() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).max_retries(0)).await;
        let within = |path, allowed| host.post(path).attempt_timeout(allowed).send();
        for (earlier, later) in [(millis(1_100), secs(5)), (secs(9), secs(2))] {
            within("/slow", earlier).await.unwrap();
            let began = Instant::now();
            assert_eq!(
                failure(within("/never", later).await),
                (ErrorKind::AttemptTimeout, Outcome::Unknown)
            );
            assert_elapsed(began, later);
        }
    });
}
