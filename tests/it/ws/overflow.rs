//! What each policy does with a burst at a stalled subscriber.

use actix::{Actor, AtomicResponse, Context, Handler, WrapFuture};
use actix_tether::ws::Overflow;
use futures::channel::mpsc::{UnboundedSender, unbounded};

use super::*;

const BURST: u64 = 2000;

/// Returns the stalled subscriber, once another has had the whole burst.
async fn burst(overflow: Overflow) -> (Connection, Venue, Events) {
    let venue = Venue::start();
    let (feed, mut healthy, session) = open(&venue, config(&venue)).await;
    let stalled = feed
        .subscriber()
        .max_queued_bytes(20_000)
        .overflow(overflow)
        .events();
    for n in 0..BURST {
        session.send(n.to_string());
        if n % 10 == 9 {
            assert_eq!(take(&mut healthy, 10).await[9], n.to_string());
        }
    }
    (feed, venue, stalled)
}

/// The numbers that arrived, and how many were declared dropped. No hole may be unmarked.
fn account(events: &mut Events) -> (Vec<u64>, u64) {
    let (mut numbers, mut dropped) = (Vec::new(), 0);
    for event in queued(events) {
        match event {
            Event::Message(message) => {
                let number = message.json().unwrap();
                assert!(
                    numbers.len() as u64 + dropped >= number,
                    "an unmarked hole before {number}"
                );
                numbers.push(number);
            }
            Event::Dropped(hole) => dropped += hole.messages(),
            _ => {}
        }
    }
    assert!(numbers.is_sorted());
    (numbers, dropped)
}

#[test]
fn drop_oldest_keeps_the_newest_and_counts_the_rest() {
    simulate(1, async {
        let (_feed, _venue, mut stalled) = burst(Overflow::drop_oldest()).await;
        let (numbers, dropped) = account(&mut stalled);
        assert!(dropped > 1500);
        assert!(numbers.into_iter().eq(dropped..BURST));
    });
}

#[test]
fn keep_latest_spares_the_last_message_of_every_key() {
    simulate(1, async {
        // The first five have keys of their own.
        let key = |message: &ws::Message| {
            message
                .json::<u64>()
                .map(|n| if n < 5 { n } else { 5 + n % 7 })
                .ok()
        };
        let (_feed, _venue, mut stalled) = burst(Overflow::keep_latest(key)).await;
        let (numbers, dropped) = account(&mut stalled);
        assert!(dropped > 1500);
        assert_eq!(numbers.len() as u64 + dropped, BURST);
        assert!((0..5).chain(BURST - 7..BURST).all(|n| numbers.contains(&n)));
    });
}

#[test]
fn evict_delivers_what_was_queued_and_then_says_so() {
    simulate(1, async {
        let (_feed, _venue, mut stalled) = burst(Overflow::evict()).await;
        let mut seen = take(&mut stalled, usize::MAX).await.split_off(2);
        assert_eq!(seen.pop().unwrap(), "evicted Overflow");
        assert!((50..500).contains(&seen.len()));
        assert!(
            seen.iter()
                .enumerate()
                .all(|(n, text)| *text == n.to_string())
        );
    });
}

#[test]
fn a_slow_actor_makes_the_connection_wait_and_loses_nothing() {
    /// Takes a second per event, and keeps each.
    struct Slow(UnboundedSender<Event>);

    impl Actor for Slow {
        type Context = Context<Self>;
    }

    impl Handler<Event> for Slow {
        type Result = AtomicResponse<Self, ()>;

        fn handle(&mut self, event: Event, _: &mut Context<Self>) -> Self::Result {
            self.0.unbounded_send(event).unwrap();
            AtomicResponse::new(Box::pin(sleep(secs(1)).into_actor(self)))
        }
    }

    simulate(1, async {
        let venue = Venue::start();
        let (feed, _, session) = open(&venue, config(&venue)).await;
        let (sender, mut kept) = unbounded();
        feed.subscriber()
            .max_queued_bytes(100_000)
            .recipient(Slow(sender).start().recipient());
        let texts: Vec<_> = (0..500).map(|n| format!("{n:<5000}")).collect();
        texts.iter().for_each(|text| session.send(text.as_str()));
        sleep(secs(10)).await;
        let stats = feed.stats();
        assert!(stats.stalled && stats.messages_received < 100, "{stats:?}");
        assert_eq!(take(&mut kept, 502).await[2..], texts);
    });
}

#[test]
fn weeks_of_lifecycle_events_merge_and_the_newest_remain() {
    simulate(1, async {
        let venue = Venue::start();
        venue.inject(actix_tether::testkit::Fault::Unreachable, secs(100_000));
        let (feed, mut stalled) = create(config(&venue)).await;
        feed.connect().await.unwrap();
        let (events, total) = (queued(&mut stalled), 2 * feed.stats().attempts);
        let Event::Dropped(merged) = events[0] else {
            panic!("nothing was merged");
        };
        assert!(total > 8000 && events.len() <= 4100);
        assert_eq!(merged.notices() + events.len() as u64 - 1, total);
        assert_eq!(brief(events.last().unwrap()), "ready 1");
    });
}
