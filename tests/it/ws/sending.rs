//! Admission, receipts, and the send rate limit.

use actix_tether::{
    limit::Budget,
    testkit::{Fault, Metered},
    ws::{Outgoing, Receipt, Refusal, SendErrorKind},
};

use super::*;

async fn failure(receipt: Receipt) -> SendErrorKind {
    receipt.await.unwrap_err().kind()
}

fn one_a_minute(venue: &Venue) -> Config {
    config(venue)
        .budget(Budget::rolling(1, secs(60)).unwrap())
        .control_cost(0)
}

#[test]
fn a_refused_message_comes_back_with_the_reason() {
    simulate(1, async {
        let venue = Venue::start();
        let manager = Manager::start();
        let feed = manager
            .connection(one_a_minute(&venue).max_queued_messages(1))
            .await
            .unwrap();
        let refusal = |message: Outgoing| {
            let refused = feed.submit(message).unwrap_err();
            let reason = refused.reason();
            assert_eq!(refused.into_inner().payload().text(), Some("order"));
            reason
        };
        assert_eq!(refusal("order".into()), Refusal::NotConnected);
        feed.connect().await.unwrap();
        assert_eq!(refusal(Outgoing::new("order").cost(2)), Refusal::Cost);
        feed.submit("first").unwrap();
        assert_eq!(refusal("order".into()), Refusal::QueueFull);
        manager.shutdown(secs(1)).await;
        assert_eq!(refusal("order".into()), Refusal::ShuttingDown);
    });
}

#[test]
fn a_server_that_stops_reading_caps_the_bytes_and_each_receipt_tells_the_truth() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, _events, session) = open(&venue, config(&venue).max_queued_bytes(1 << 20)).await;
        session.stall_reads();
        let mut receipts = Vec::new();
        while let Ok(receipt) = feed.submit(format!("{:<10000}", receipts.len())) {
            receipts.push(receipt);
            settle().await;
            assert!(feed.stats().queued_bytes <= 1 << 20 && receipts.len() < 1000);
        }
        session.reset();
        let results = futures::future::join_all(receipts).await;
        let written = results.iter().take_while(|result| result.is_ok()).count();
        let failures = results.into_iter().skip(written).map(Result::unwrap_err);
        let (unknown, unsent): (Vec<_>, Vec<_>) = failures.partition(|it| it.may_have_been_sent());
        assert_eq!(unknown.len(), 1, "the one that was half written");
        assert!(unsent.len() >= 100);
        assert!(
            unsent
                .into_iter()
                .all(|error| error.into_payload().is_some())
        );
        sleep(secs(5)).await;
        assert_eq!(feed.state(), State::Working);
        assert!(
            venue.record().texts().len() <= written,
            "nothing is sent again"
        );
    });
}

#[test]
fn the_waiting_form_waits_for_room_and_keeps_the_order() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, _events, _session) =
            open(&venue, one_a_minute(&venue).max_queued_messages(1)).await;
        let start = Instant::now();
        for text in ["a", "b", "c"] {
            feed.submit_or_wait(text).await.unwrap();
        }
        assert!(start.elapsed() >= secs(60));
        feed.send("d").await.unwrap();
        settle().await;
        assert_eq!(venue.record().texts(), ["a", "b", "c", "d"]);
    });
}

#[test]
fn only_a_kept_message_outlives_its_epoch_and_none_outlives_a_stop() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, _events, session) = open(&venue, one_a_minute(&venue)).await;
        feed.send("first").await.unwrap();
        let plain = feed.submit("plain").unwrap();
        let kept = feed.submit(Outgoing::new("kept").keep()).unwrap();
        settle().await;
        session.reset();
        assert_eq!(failure(plain).await, SendErrorKind::Disconnected);
        let while_down = feed.submit(Outgoing::new("while down").keep()).unwrap();
        kept.await.unwrap();
        feed.disconnect().await;
        assert_eq!(failure(while_down).await, SendErrorKind::Disconnected);
        assert_eq!(venue.record().texts(), ["first", "kept"]);
    });
}

#[test]
fn what_is_cancelled_expired_or_abandoned_in_the_queue_is_never_sent() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, _events, _session) = open(&venue, one_a_minute(&venue)).await;
        let first = feed.submit("first").unwrap();
        let cancelled = feed.submit("cancelled").unwrap();
        let expired = feed
            .submit(Outgoing::new("expired").expires_in(secs(5)))
            .unwrap();
        let start = Instant::now();
        assert!(
            tokio::time::timeout(secs(1), feed.send("abandoned"))
                .await
                .is_err()
        );
        first.cancel();
        cancelled.cancel();
        first.await.unwrap();
        assert_eq!(failure(cancelled).await, SendErrorKind::Cancelled);
        assert_eq!(failure(expired).await, SendErrorKind::Expired);
        assert_elapsed(start, secs(5));
        sleep(secs(600)).await;
        assert_eq!(venue.record().texts(), ["first"]);
    });
}

#[test]
fn a_message_behind_a_blocked_write_still_expires() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, _events, _session) = open(&venue, config(&venue)).await;
        venue.inject(Fault::StallReads, secs(10));
        let big = feed.submit(vec![0; 4 << 20]).unwrap();
        let late = feed
            .submit(Outgoing::new("late").expires_in(secs(1)))
            .unwrap();
        assert_eq!(failure(late).await, SendErrorKind::Expired);
        big.await.unwrap();
        sleep(secs(1)).await;
        assert_eq!(venue.record().messages().len(), 1);
    });
}

#[test]
fn a_strict_rolling_second_is_never_tripped_and_pongs_go_first() {
    simulate(1, async {
        let venue = Venue::builder().limit(Metered::Frames, 5, secs(1)).build();
        let budget = Budget::rolling(5, secs(1)).unwrap();
        let (feed, _events, session) = open(&venue, config(&venue).budget(budget)).await;
        let receipts: Vec<_> = (0..200)
            .map(|n| feed.submit(n.to_string()).unwrap())
            .collect();
        for pings in 1..=10 {
            sleep(millis(1700)).await;
            let start = Instant::now();
            session.ping("p");
            venue.until(|record| record.pongs().len() == pings).await;
            assert!(start.elapsed() <= millis(1100));
        }
        futures::future::try_join_all(receipts).await.unwrap();
        let record = venue.until(|record| record.texts().len() == 200).await;
        assert_eq!(record.violations(), []);
        assert!(
            record
                .texts()
                .into_iter()
                .eq((0..200).map(|n| n.to_string()))
        );
    });
}

#[test]
fn threads_that_share_a_handle_each_keep_their_order() {
    on_loopback(async {
        let venue = Venue::start();
        let (feed, _events, session) = open(&venue, config(&venue).max_queued_messages(8)).await;
        let threads = [0, 1, 2, 3].map(|thread| {
            let feed = feed.clone();
            std::thread::spawn(move || {
                for n in 0..500 {
                    futures::executor::block_on(feed.submit_or_wait(format!("[{thread},{n}]")))
                        .unwrap();
                }
            })
        });
        let mut next = [0; 4];
        for _ in 0..2000 {
            let (thread, n): (usize, u32) = session.recv_json().await;
            assert_eq!(n, next[thread]);
            next[thread] += 1;
        }
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
    });
}
