//! Faults that users of other clients have met.

use std::time::{SystemTime, UNIX_EPOCH};

use actix_tether::{
    http::{Refusal, State},
    limit::{Budget, Limit},
    testkit::simulate,
};
use futures::future::{join_all, try_join_all};

use super::*;

#[test]
fn an_order_that_was_read_and_never_answered_is_sent_once_and_unknown() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).max_retries(5)).await;
        let error = host.post("/never").body("buy").send().await.unwrap_err();
        assert!(error.may_have_been_sent() && error.status().is_none());
        assert_eq!(
            failure::<()>(Err(error)),
            (ErrorKind::AttemptTimeout, Outcome::Unknown)
        );
        assert_eq!((targets(&venue).len(), host.stats().unknown), (1, 1));
    });
}

#[test]
fn an_order_that_got_504_is_not_retried() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).max_retries(5)).await;
        let result = host.post("/504").send().await;
        assert_eq!(failure(result), (ErrorKind::Status, Outcome::Unknown));
        assert_eq!(targets(&venue).len(), 1);
    });
}

#[actix_rt::test]
async fn there_is_no_hidden_retry_when_a_new_or_pooled_connection_is_reset() {
    let venue = venue(by_path);
    let host = start(config(&venue).max_retries(5)).await;
    for _ in 0..2 {
        let result = host.post("/reset").body("buy").send().await;
        assert_eq!(failure(result), (ErrorKind::Transport, Outcome::Unknown));
        host.get("/warm").send().await.unwrap();
    }
    assert_eq!(targets(&venue), ["/reset", "/warm", "/reset", "/warm"]);
    let requests = venue.record().requests();
    assert_eq!(requests[1].link(), requests[2].link());
}

#[test]
fn a_signature_is_fresh_after_a_long_queue_and_on_each_retry() {
    simulate(1, async {
        let venue = venue(|request| Reply::status(if request.number() == 2 { 503 } else { 200 }));
        let began = Instant::now();
        let clock = move || -> SystemTime { UNIX_EPOCH + began.elapsed() };
        let config = config(&venue)
            .budget(Budget::rolling(1, secs(8)).unwrap())
            .clock(clock);
        let host = start(config.sign(|request| {
            request.set_query("t", request.now().duration_since(UNIX_EPOCH)?.as_millis());
            Ok(())
        }))
        .await;
        try_join_all([(); 3].map(|()| host.get("/").send()))
            .await
            .unwrap();
        let requests = venue.record().requests();
        assert!(requests.len() == 4 && requests[3].at() - began >= secs(24));
        for request in requests {
            let signed = began + millis(request.query("t").unwrap().parse().unwrap());
            assert!(request.at() - signed < millis(5));
        }
    });
}

#[test]
fn one_429_silences_all_who_share_the_budget_and_the_restart_is_paced() {
    simulate(1, async {
        let script = |request: &Request| match request.path() {
            "/limit" => Reply::too_many_requests(secs(10)),
            _ => Reply::ok("").after(millis(100)),
        };
        let (venues, budget) = ([venue(script), venue(script)], Budget::unlimited());
        let hosts = join_all(
            venues
                .iter()
                .map(|v| start(config(v).budget(budget.clone()))),
        )
        .await;
        let began = Instant::now();
        let refused = hosts[0].post("/limit").send().await;
        assert_eq!(failure(refused), (ErrorKind::Status, Outcome::Answered));
        assert!(hosts.iter().all(|host| host.state() == State::Paused));

        let calls = (0..62).map(|n| hosts[n % 2].get("/").send());
        try_join_all(calls).await.unwrap();
        for venue in &venues {
            let mut waves = [0; 5];
            for request in venue.record().requests().iter().filter(|r| r.path() == "/") {
                let late = (request.at() - began)
                    .checked_sub(secs(10))
                    .expect("silence");
                waves[late.as_millis() as usize / 100] += 1;
            }
            assert_eq!(waves, [1, 2, 4, 8, 16]);
        }
        assert_eq!(hosts[0].state(), State::Ready);
    });
}

#[test]
fn a_pause_also_stops_an_attempt_that_already_has_its_grant() {
    simulate(1, async {
        let venue = venue(|request| match request.path() {
            "/limit" => Reply::too_many_requests(secs(10)).after(millis(500)),
            _ => Reply::ok(""),
        });
        let host = start(config(&venue).sign_async(|request| async {
            tokio::time::sleep(secs(1)).await;
            Ok(request)
        }))
        .await;
        let began = Instant::now();
        let signing = host.post("/order").submit().unwrap();
        host.post("/limit").unsigned().send().await.unwrap_err();
        assert_eq!(signing.await.unwrap().attempts(), 1);
        assert!(venue.record().requests()[1].at() - began >= millis(11_500));
    });
}

#[test]
fn usage_that_the_server_reports_slows_the_client_and_the_backlog_is_bounded() {
    for (header, figure) in [("x-used", "8"), ("x-left", "2.0")] {
        simulate(1, async {
            let venue = venue(move |request| match request.number() {
                1 => Reply::ok("").header(header, figure),
                _ => Reply::ok("").header(header, "nonsense"),
            });
            let budget = Budget::new([Limit::rolling("weight", 10, secs(30))]).unwrap();
            let config = config(&venue)
                .budget(budget)
                .max_queued_requests(5)
                .max_queued_bytes(1 << 20);
            let config = config.used_header("weight", "X-Used").unwrap();
            let host = start(config.remaining_header("weight", "X-Left").unwrap()).await;
            let began = Instant::now();
            host.get("/").send().await.unwrap();
            let receipts = [(); 5].map(|()| host.get("/").submit().unwrap());
            assert_eq!(
                host.get("/").submit().unwrap_err().reason(),
                Refusal::QueueFull
            );
            try_join_all(receipts).await.unwrap();
            let requests = venue.record().requests();
            assert_eq!(
                requests
                    .iter()
                    .filter(|r| r.at() - began < secs(30))
                    .count(),
                3
            );
        });
    }
}
