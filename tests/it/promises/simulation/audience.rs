//! Subscribers of every form, policy and pace, which write down what they hear.

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, WrapFuture};
use actix_tether::ws::{Delivery, Event, Overflow, Subscriber};
use futures::{FutureExt, Stream, StreamExt, stream};
use tokio::time::sleep;

use super::{
    exchange::{planned_panic, words},
    history::{Diary, Heard, Listener, Policy, What},
    millis, one_in, pick,
    world::World,
};
use crate::promises::capture::show;

impl World {
    pub(super) fn add_witness(&self, connection: usize) {
        let (ear, subscriber) = self.listener(connection, Policy::Wait, usize::MAX, millis(0));
        actix::spawn(ear.follow(subscriber.events()));
    }

    pub(super) fn add_listener(&self, connection: usize) {
        let policy = pick(&[
            Policy::Wait,
            Policy::DropOldest,
            Policy::KeepLatest,
            Policy::Evict,
        ]);
        let (capacity, nap) = (pick(&[1, 600, 2_000]), millis(pick(&[5, 400, 2_500])));
        let (ear, mut subscriber) = self.listener(connection, policy, capacity, nap);
        if one_in(5) {
            let mut left = fastrand::u32(..20);
            subscriber = subscriber.filter(move |_| {
                left = left.checked_sub(1).unwrap_or_else(|| planned_panic());
                true
            });
        }
        let unpack = |delivery| match delivery {
            Delivery::Messages(batch) => batch.messages().map(Event::Message).collect(),
            Delivery::Event(event) => vec![event],
            _ => unreachable!("a new kind of delivery"),
        };
        match fastrand::u8(..3) {
            0 => _ = actix::spawn(ear.follow(subscriber.events())),
            1 => {
                _ = actix::spawn(
                    ear.follow(subscriber.batches().map(unpack).flat_map(stream::iter)),
                )
            }
            _ => _ = subscriber.recipient(ear.start().recipient()),
        }
    }

    fn listener(
        &self,
        connection: usize,
        policy: Policy,
        capacity: usize,
        nap: Duration,
    ) -> (Ear, Subscriber) {
        let (feed, mut history) = (&self.feeds[connection], self.diary.edit());
        history.listeners.push(Listener {
            connection,
            sequenced: feed.sequenced,
            since: self.diary.now(),
            policy,
            capacity,
            heard: Vec::new(),
        });
        let ear = Ear {
            diary: self.diary.clone(),
            listener: history.listeners.len() - 1,
            nap,
            gulp: 0,
        };
        let overflow = match policy {
            Policy::Wait => Overflow::wait(),
            Policy::DropOldest => Overflow::drop_oldest(),
            Policy::KeepLatest => Overflow::keep_latest(|it| words(it.text().unwrap_or("")).1 % 3),
            Policy::Evict => Overflow::evict(),
        };
        (
            ear,
            feed.handle
                .subscriber()
                .overflow(overflow)
                .max_queued_bytes(capacity),
        )
    }
}

struct Ear {
    diary: Diary,
    listener: usize,
    nap: Duration,
    gulp: usize,
}

impl Ear {
    /// Takes all that is queued without yielding, which measures the queue, and then naps.
    async fn follow(mut self, mut events: impl Stream<Item = Event> + Unpin) {
        while let Some(event) = events.next().await {
            self.gulp += 1;
            self.hear(&event);
            while let Some(next) = events.next().now_or_never() {
                let Some(event) = next else { return };
                self.hear(&event);
            }
            if !self.nap.is_zero() {
                sleep(self.nap).await;
            }
        }
    }

    fn hear(&self, event: &Event) {
        let notice = |name| What::Notice {
            name,
            marks_hole: event.marks_hole(),
        };
        let what = match event {
            Event::Message(message) => What::Message {
                epoch: message.epoch(),
                read_at: message.received_at() - self.diary.start,
                text: String::from_utf8_lossy(message.bytes()).into(),
            },
            Event::Dropped(dropped) => What::Dropped(dropped.messages()),
            Event::Error(error) => notice(format!("Error({})", variant(&error.kind()))),
            Event::Stopped(why) => notice(format!("Stopped({})", variant(why))),
            Event::Evicted(why) => notice(format!("Evicted({})", variant(why))),
            Event::Topic(topic) => notice(variant(topic.kind())),
            other => notice(variant(other)),
        };
        if self.nap.is_zero() && !matches!(event, Event::Message(_)) {
            show(event);
        }
        let (at, gulp) = (self.diary.now(), self.gulp);
        let heard = Heard { at, gulp, what };
        self.diary.edit().listeners[self.listener].heard.push(heard);
    }
}

impl Actor for Ear {
    type Context = Context<Self>;
}

impl Handler<Event> for Ear {
    type Result = ();

    fn handle(&mut self, event: Event, ctx: &mut Context<Self>) {
        self.gulp += 1;
        self.hear(&event);
        if self.gulp.is_multiple_of(8) {
            ctx.wait(sleep(self.nap).into_actor(self));
        }
    }
}

/// The name of an enum's variant.
pub(super) fn variant(value: &impl std::fmt::Debug) -> String {
    let text = format!("{value:?}");
    text.split(['(', ' ']).next().unwrap_or_default().into()
}
