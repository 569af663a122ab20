//! Every request gets its result through panics, reconfiguring and shutdown.

use std::{
    panic::resume_unwind,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use actix_tether::{
    http::{Event, Refusal, State},
    limit::Budget,
    testkit::simulate,
};
use futures::{
    StreamExt,
    executor::block_on,
    future::{join_all, try_join_all},
};
use tokio::time::sleep;

use super::*;

/// A panic that prints nothing.
fn boom_if(condition: bool) {
    if condition {
        resume_unwind(Box::new("boom"));
    }
}

#[test]
fn a_hook_that_panics_ends_only_its_own_request() {
    simulate(1, async {
        let (venue, manager) = (venue(by_path), Manager::start());
        let config = config(&venue)
            .max_in_flight(2)
            .on_failure(|a| boom_if(a.error().status().is_some_and(|s| s == 404)));
        let config = config.sign(|request| {
            boom_if(request.path() == "/sign");
            Ok(())
        });
        let config = config.classify(|reply| {
            boom_if(reply.status() == 201);
            None
        });
        let host = manager.host(config).await.unwrap();
        let (watcher, events) = mailbox();
        let _subscription = host.subscribe(watcher);
        for (path, expected) in [
            ("/sign", (ErrorKind::Panicked, Outcome::NotSent)),
            ("/201", (ErrorKind::Panicked, Outcome::Unknown)),
            ("/404", (ErrorKind::Status, Outcome::Answered)),
        ] {
            let [flying, fatal, queued] =
                ["/slow", path, "/"].map(|p| host.post(p).submit().unwrap());
            assert_eq!(failure(fatal.await), expected);
            try_join_all([flying, queued]).await.unwrap();
        }
        assert_eq!(manager.children()[0].restarts, 3);
        manager.shutdown(secs(1)).await;
        let panics = events.filter(|event| std::future::ready(matches!(event, Event::Panicked(_))));
        assert_eq!(panics.count().await, 3);
    });
}

#[test]
fn a_host_that_keeps_panicking_stops_and_settles_its_queue() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).sign(|_| resume_unwind(Box::new("boom")))).await;
        for result in join_all((0..200).map(|_| host.post("/").send())).await {
            assert_eq!(failure(result), (ErrorKind::Panicked, Outcome::NotSent));
        }
        assert_eq!(host.state(), State::Stopped);
        assert_eq!(
            host.get("/").submit().unwrap_err().reason(),
            Refusal::ShuttingDown
        );
    });
}

#[test]
fn a_panic_in_a_handler_loses_neither_requests_nor_spent_budget() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).budget(Budget::rolling(1, secs(10)).unwrap())).await;
        let (began, receipts) = (
            Instant::now(),
            [(); 2].map(|()| host.post("/slow").submit().unwrap()),
        );
        received(&venue, 1).await;
        host.inject_panic();
        try_join_all(receipts).await.unwrap();
        assert!(venue.record().requests()[1].at() - began >= secs(10));
    });
}

#[test]
fn a_panic_in_the_middle_of_scheduling_settles_everything_and_the_host_goes_on() {
    // The only code of a user's that the scheduler runs is the log subscriber.
    let armed = AtomicBool::new(true);
    let writer = move || {
        boom_if(armed.swap(false, Ordering::Relaxed));
        std::io::sink()
    };
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
    traced(subscriber.with_writer(writer).finish(), || {
        simulate(1, async {
            let venue = venue(by_path);
            let host = start(config(&venue)).await;
            let flying = host.post("/never").submit().unwrap();
            received(&venue, 1).await;
            host.budget().pause_for(secs(1));
            assert_eq!(
                failure(host.post("/queued").send().await),
                (ErrorKind::Panicked, Outcome::NotSent)
            );
            assert_eq!(
                failure(flying.await),
                (ErrorKind::Panicked, Outcome::Unknown)
            );
            host.get("/").send().await.unwrap();
            assert_eq!(host.stats().in_flight, 0);
        });
    });
}

#[test]
fn shutdown_finishes_what_it_can_and_tells_the_truth_about_the_rest() {
    simulate(1, async {
        let (venue, manager) = (venue(by_path), Manager::start());
        let host = manager.host(config(&venue).max_in_flight(1)).await.unwrap();
        let [slow, never, queued] =
            ["/slow", "/never", "/"].map(|p| host.post(p).submit().unwrap());
        let (summary, refusal) = futures::join!(manager.shutdown(secs(3)), async {
            sleep(millis(1)).await;
            host.get("/").submit().unwrap_err().reason()
        });
        assert!(!summary.is_clean() && refusal == Refusal::ShuttingDown && slow.await.is_ok());
        assert_eq!(
            failure(never.await),
            (ErrorKind::ShuttingDown, Outcome::Unknown)
        );
        assert_eq!(
            failure(queued.await),
            (ErrorKind::ShuttingDown, Outcome::NotSent)
        );
        assert_eq!(failure(host.preconnect().await).0, ErrorKind::ShuttingDown);
        assert_eq!(targets(&venue), ["/slow", "/never"]);
    });
}

#[test]
fn dropping_the_last_handle_finishes_the_work_and_releases_sockets_and_hooks() {
    simulate(1, async {
        let (venue, owned) = (venue(by_path), Arc::new(()));
        let host = start(config(&venue)).await;
        let captured = (owned.clone(), host.detached());
        let config = config(&venue)
            .keep_warm(2)
            .on_failure(move |_| drop(captured.clone()));
        host.reconfigure(config).await.unwrap();
        let receipt = host.post("/slow").submit().unwrap();
        drop(host);
        receipt.await.unwrap();
        sleep(millis(10)).await;
        assert_eq!((venue.open_links(), Arc::strong_count(&owned)), (0, 1));
    });
}

#[test]
fn results_arrive_even_if_the_whole_runtime_is_dropped() {
    let (_host, [flying, queued]) = simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).max_in_flight(1)).await;
        let receipts = [(); 2].map(|()| host.post("/never").submit().unwrap());
        received(&venue, 1).await;
        (host, receipts)
    });
    assert_eq!(failure(block_on(flying)).1, Outcome::Unknown);
    assert_eq!(
        failure(block_on(queued)),
        (ErrorKind::ShuttingDown, Outcome::NotSent)
    );
}

#[test]
fn waiting_requests_go_under_a_new_config_but_a_pause_and_the_origin_stay() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).budget(Budget::rolling(9, secs(3600)).unwrap())).await;
        let submit = |weight| host.post("/slow").weight(weight).submit();
        let [flying, waiting, heavy] = [9, 1, 9].map(|weight| submit(weight).unwrap());
        received(&venue, 1).await;
        let began = Instant::now();
        host.budget().pause_for(secs(5));

        let new = config(&venue)
            .budget(Budget::rolling(5, secs(1)).unwrap())
            .max_queued_requests(1)
            .max_queued_bytes(1024);
        host.reconfigure(new.header("x-new", "1").unwrap())
            .await
            .unwrap();
        flying.await.unwrap();
        assert_eq!(submit(1).unwrap_err().reason(), Refusal::QueueFull);
        waiting.await.unwrap();
        assert_elapsed(began, secs(6));
        assert_eq!(failure(heavy.await), (ErrorKind::Cost, Outcome::NotSent));
        assert_eq!(venue.record().requests()[1].header("x-new"), Some("1"));
        let both = [submit(1), submit(1)];
        assert!(both[0].is_ok() && both[1].is_err());

        let elsewhere = Config::new("http://other.test").unwrap();
        let refused = host.reconfigure(elsewhere).await;
        assert!(
            matches!(refused, Err(actix_tether::ReconfigureError::Config(it)) if it.setting() == "url")
        );
    });
}
