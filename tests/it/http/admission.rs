//! Bounds and order.

use actix_tether::{
    http::Refusal,
    limit::{Budget, Priority},
    testkit::simulate,
};
use futures::future::try_join_all;

use super::*;

#[test]
fn a_full_queue_hands_the_request_back_and_send_waits_for_room() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).max_queued_requests(1).max_queued_bytes(1024)).await;
        let first = host.get("/slow").submit().unwrap();
        let refused = host.post("/order").body("buy").submit().unwrap_err();
        assert_eq!(refused.reason(), Refusal::QueueFull);
        let late = host.get("/late").timeout(millis(10)).send().await;
        assert_eq!(failure(late), (ErrorKind::TimedOut, Outcome::NotSent));
        let reply = host.send(refused.into_inner()).await.unwrap();
        assert!(reply.timings().queue() > millis(900) && first.await.is_ok());
        assert_eq!(targets(&venue), ["/slow", "/order"]);
        assert_eq!(venue.record().requests()[1].body(), "buy");
        let stats = host.stats();
        assert_eq!(
            (
                stats.submitted,
                stats.refused,
                stats.succeeded,
                stats.failed
            ),
            (3, 1, 2, 1)
        );
        assert_eq!(
            (stats.bytes_sent, stats.bytes_received, stats.connections),
            (3, 4, 1)
        );
    });
}

#[test]
fn bytes_are_bounded_but_one_large_request_fits_an_empty_queue() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(
            config(&venue)
                .max_queued_requests(100)
                .max_queued_bytes(1000),
        )
        .await;
        let post = |size| host.post("/").body(vec![0; size]).submit();
        let first = post(600).unwrap();
        assert_eq!(post(600).unwrap_err().reason(), Refusal::QueueFull);
        first.await.unwrap();
        post(5000).unwrap().await.unwrap();
    });
}

#[test]
fn the_manager_bounds_all_its_hosts_together() {
    simulate(1, async {
        let venue = venue(by_path);
        let manager = Manager::builder().max_queued_requests(2).build().unwrap();
        let a = manager.host(config(&venue)).await.unwrap();
        let b = manager
            .host(config(&venue).max_queued_requests(1).max_queued_bytes(1024))
            .await
            .unwrap();
        let _held = [(); 2].map(|()| a.get("/slow").submit().unwrap());
        assert_eq!(
            b.get("/").submit().unwrap_err().reason(),
            Refusal::QueueFull
        );
        assert!(b.get("/").send().await.unwrap().timings().queue() >= secs(1));
    });
}

#[test]
fn the_cap_in_flight_holds_and_a_higher_priority_overtakes() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).max_in_flight(2)).await;
        let bulk = [(); 6].map(|()| host.get("/slow").priority(Priority::Low).submit().unwrap());
        received(&venue, 2).await;
        assert_eq!(
            (host.stats().in_flight, host.stats().queued_requests),
            (2, 4)
        );
        host.delete("/cancel")
            .priority(Priority::High)
            .send()
            .await
            .unwrap();
        try_join_all(bulk).await.unwrap();
        assert_eq!(targets(&venue)[2], "/cancel");
        assert_eq!(host.stats().connections, 2);
    });
}

#[test]
fn requests_that_go_at_the_same_instant_are_written_in_order_of_priority() {
    for allowed in [[secs(5), secs(20)], [secs(20), secs(5)]] {
        simulate(1, async {
            let venue = venue(by_path);
            let budget = Budget::rolling(2, secs(3)).unwrap();
            let host = start(config(&venue).budget(budget)).await;
            let earlier = allowed.map(|it| host.get("/slow").attempt_timeout(it).send());
            try_join_all(earlier).await.unwrap();
            let calls = [("/low", Priority::Low), ("/high", Priority::High)];
            let calls = calls.map(|(path, priority)| host.get(path).priority(priority).submit());
            tokio::time::sleep(secs(1)).await;
            // The thread is held up past the window, and past the deadline of one earlier attempt.
            tokio::time::advance(secs(4)).await;
            try_join_all(calls.map(Result::unwrap)).await.unwrap();
            assert_eq!(targets(&venue)[2..], ["/high", "/low"]);
        });
    }
}

#[test]
fn serial_mode_keeps_arrival_order_through_retries_and_priorities() {
    simulate(1, async {
        let venue = venue(|request| Reply::status(if request.number() < 3 { 503 } else { 200 }));
        let host = start(config(&venue).serial(true)).await;
        let calls = [
            ("/a", Priority::Low),
            ("/b", Priority::Normal),
            ("/c", Priority::High),
        ];
        let calls = calls.map(|(path, priority)| host.get(path).priority(priority).send());
        try_join_all(calls).await.unwrap();
        assert_eq!(targets(&venue), ["/a", "/a", "/a", "/b", "/c"]);
    });
}

#[test]
fn a_request_that_waits_for_room_survives_a_queue_that_shrinks_below_its_size() {
    simulate(1, async {
        let venue = venue(by_path);
        let host = start(config(&venue).max_queued_requests(9).max_queued_bytes(1000)).await;
        let post = || host.post("/slow").body(vec![0; 900]);
        let _first = post().submit().unwrap();
        let waiting = actix_rt::spawn(post().send());
        received(&venue, 1).await;
        host.reconfigure(config(&venue).max_queued_requests(9).max_queued_bytes(100))
            .await
            .unwrap();
        waiting.await.unwrap().unwrap();
    });
}
