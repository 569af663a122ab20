//! What is tried again, and when a host gives up on its server.

use std::sync::{Arc, Mutex};

use actix_tether::{
    http::{Event, State, Verdict},
    net,
    testkit::{Fault, simulate},
};
use futures::{StreamExt, future::try_join_all};
use tokio::time::sleep;

use super::*;

#[test]
fn only_idempotent_requests_that_met_a_passing_failure_are_retried() {
    simulate(1, async {
        let venue = venue(by_path);
        for (path, passing) in [
            ("/429", true),
            ("/502", true),
            ("/503", true),
            ("/504", true),
            ("/reset", true),
            ("/400", false),
            ("/404", false),
            ("/418", false),
            ("/500", false),
        ] {
            for (request, idempotent) in [
                (actix_tether::http::Request::get(path), true),
                (actix_tether::http::Request::delete(path), true),
                (
                    actix_tether::http::Request::post(path).idempotent(true),
                    true,
                ),
                (actix_tether::http::Request::post(path), false),
                (actix_tether::http::Request::patch(path), false),
                (
                    actix_tether::http::Request::get(path).idempotent(false),
                    false,
                ),
            ] {
                let (host, before) = (start(config(&venue)).await, targets(&venue).len());
                let attempts = host.send(request).await.unwrap_err().attempts();
                assert_eq!(
                    attempts,
                    if passing && idempotent { 3 } else { 1 },
                    "{path}"
                );
                assert_eq!(targets(&venue).len() - before, attempts as usize);
            }
        }
    });
}

#[test]
fn an_order_that_was_certainly_not_sent_is_retried_and_each_failure_is_seen() {
    simulate(1, async {
        let venue = venue(by_path);
        venue.inject(Fault::Unreachable, millis(320));
        let seen = Arc::new(Mutex::new(Vec::new()));
        let log = seen.clone();
        let config = config(&venue)
            .max_retries(5)
            .on_failure(move |a| log.lock().unwrap().push(a.clone()));
        let reply = start(config).await.post("/order").send().await.unwrap();
        assert_eq!((reply.attempts(), targets(&venue).len()), (4, 1));
        let seen = seen.lock().unwrap();
        assert_eq!(seen.len(), 3);
        for (attempt, step) in seen.iter().zip([100, 200, 400]) {
            assert_eq!(attempt.error().kind(), ErrorKind::Dial);
            assert!(!attempt.error().may_have_been_sent());
            assert!((millis(step / 2)..=millis(step)).contains(&attempt.retry_in().unwrap()));
        }
    });
}

#[actix_rt::test]
async fn an_untrusted_certificate_is_not_retried() {
    let venue = Venue::builder().tls().build();
    let host = start(config(&venue).net(net::Config::new())).await;
    let error = host.get("/").send().await.unwrap_err();
    assert_eq!((error.kind(), error.attempts()), (ErrorKind::Dial, 1));
}

#[test]
fn doubt_from_an_earlier_attempt_is_not_forgotten() {
    simulate(1, async {
        let venue = venue(|r| {
            if r.number() == 1 {
                Reply::reset()
            } else {
                Reply::status(404)
            }
        });
        let result = start(config(&venue)).await.delete("/order").send().await;
        assert_eq!(failure(result), (ErrorKind::Status, Outcome::Unknown));
    });
}

#[test]
fn the_accepted_statuses_can_be_chosen_and_a_refused_reply_is_kept() {
    simulate(1, async {
        let venue = venue(|request| by_path(request).body("why"));
        let host = start(config(&venue).accept([503, 200])).await;
        assert_eq!(host.get("/503").send().await.unwrap().attempts(), 1);
        let error = host.get("/201").send().await.unwrap_err();
        assert_eq!(error.into_response().unwrap().bytes(), "why");
        host.get("/404").accept(400..500).send().await.unwrap();
    });
}

#[test]
fn a_classifier_reads_the_body_and_overrules_the_status() {
    simulate(1, async {
        let venue = venue(|request| match (request.number(), request.path()) {
            (1, _) => Reply::ok("10006"),
            (_, "/400") => Reply::status(400).body("duplicate"),
            (_, path) => Reply::ok(path[1..].to_owned()),
        });
        let host = start(config(&venue).classify(|reply| match reply.text().ok()? {
            "10006" => Some(Verdict::RetryAfter(secs(7))),
            "-1007" => Some(Verdict::Unknown),
            "duplicate" => Some(Verdict::Accept),
            "banned" => Some(Verdict::Pause(secs(600))),
            _ => None,
        }))
        .await;
        let began = Instant::now();
        assert_eq!(host.post("/fine").send().await.unwrap().attempts(), 2);
        assert_elapsed(began, secs(7));
        assert_eq!(
            failure(host.post("/-1007").send().await),
            (ErrorKind::Status, Outcome::Unknown)
        );
        host.post("/400").send().await.unwrap();
        assert_eq!(
            failure(host.get("/banned").send().await),
            (ErrorKind::Status, Outcome::Answered)
        );
        assert_eq!(host.state(), State::Paused);
    });
}

#[test]
fn retry_after_is_obeyed_as_a_date_and_a_wait_past_the_deadline_ends_the_request_at_once() {
    simulate(1, async {
        let venue = venue(|request| match request.number() {
            1 => Reply::status(503)
                .header("date", "Sun, 06 Nov 1994 08:49:37 GMT")
                .header("retry-after", "Sun, 06 Nov 1994 08:49:57 GMT"),
            _ => Reply::too_many_requests(secs(3600)),
        });
        let (host, began) = (start(config(&venue)).await, Instant::now());
        let error = host.get("/").send().await.unwrap_err();
        assert_eq!(
            (error.status().unwrap().as_u16(), error.attempts()),
            (429, 2)
        );
        assert_elapsed(began, secs(20));
    });
}

#[test]
fn repeated_failures_trip_the_host_and_one_probe_closes_it() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(
            config(&venue)
                .max_retries(0)
                .trip_after(3)
                .cool_down(secs(5)),
        )
        .await;
        let (recipient, events) = mailbox();
        let _subscription = host.subscribe(recipient);
        for path in ["/503", "/503", "/500", "/503", "/reset", "/504"] {
            assert_eq!(host.state(), State::Ready);
            host.post(path).send().await.unwrap_err();
        }
        assert_eq!(
            failure(host.post("/").send().await),
            (ErrorKind::Tripped, Outcome::NotSent)
        );

        sleep(secs(6)).await;
        let [probe, behind] = ["/503", "/behind"].map(|path| host.get(path).submit().unwrap());
        assert_eq!(failure(probe.await).0, ErrorKind::Status);
        assert_eq!(
            failure(behind.await),
            (ErrorKind::Tripped, Outcome::NotSent)
        );

        sleep(secs(6)).await;
        let began = Instant::now();
        try_join_all([(); 9].map(|()| host.get("/slow").send()))
            .await
            .unwrap();
        assert_elapsed(began, secs(2));
        let states = events.filter_map(async |event| match event {
            Event::State(state) => Some(state),
            _ => None,
        });
        use State::{Probing, Ready, Tripped};
        let states: Vec<_> = states.take(6).collect().await;
        assert_eq!(states, [Ready, Tripped, Probing, Tripped, Probing, Ready]);
        assert_eq!((host.stats().trips, targets(&venue).len()), (2, 16));
    });
}

#[test]
fn a_seed_repeats_a_run() {
    let run = |seed| {
        simulate(seed, async {
            let venue = venue(|r| Reply::status(if r.number() % 3 == 0 { 200 } else { 503 }));
            let (host, began) = (start(config(&venue).trip_after(None)).await, Instant::now());
            futures::future::join_all((0..20).map(|n| host.get(format!("/{n}")).send())).await;
            let requests = venue.record().requests();
            let line = |r: &Request| (r.target().to_owned(), r.link(), r.at() - began);
            requests.iter().map(line).collect::<Vec<_>>()
        })
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}
