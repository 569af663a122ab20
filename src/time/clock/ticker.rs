//! A message at each candle boundary of the corrected clock.

use std::{pin::pin, time::Duration};

use actix::Recipient;
use futures::future::{BoxFuture, select};
use jiff::Timestamp;
use tokio::time::timeout;

use super::Clock;
use crate::{
    delivery::{Parcel, Policy, Sender, Subscription, Taken, forward, queue},
    time::Timeframe,
};

const CAPACITY: usize = 1024;

/// A candle has opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    timeframe: Timeframe,
    start: Timestamp,
    skipped: u64,
}

impl Tick {
    /// The timeframe that was asked for.
    pub fn timeframe(&self) -> Timeframe {
        self.timeframe
    }

    /// When the candle opened.
    pub fn start(&self) -> Timestamp {
        self.start
    }

    /// How many boundaries before this one got no tick, because the clock jumped forwards, its
    /// thread stalled, or the actor fell over 1,024 ticks behind.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }
}

impl actix::Message for Tick {
    type Result = ();
}

impl Parcel for Tick {
    fn weight(&self) -> usize {
        1
    }

    fn messages(&self) -> usize {
        1
    }

    fn pick(&self, _: &[usize]) -> Self {
        *self
    }
}

/// The caller spawns the task, which ends with the subscription, the recipient or the clock.
pub(super) fn start(
    clock: Clock,
    timeframe: Timeframe,
    recipient: Recipient<Tick>,
) -> (Subscription, BoxFuture<'static, ()>) {
    let (ticks, queued) = queue(Policy::DropOldest, CAPACITY);
    let (subscription, mut last) = (queued.subscription(), None);
    let forwarder = forward(queued, recipient, move |taken: Taken<Tick>| {
        let Taken::Parcel(tick) = taken else {
            return None;
        };
        // Counted from the last one delivered, which covers any that the queue has dropped.
        let since = |last| between(timeframe, last, tick.start);
        let skipped = last.replace(tick.start).and_then(since);
        let skipped = skipped.unwrap_or(tick.skipped);
        Some(Tick { skipped, ..tick })
    });
    let task = async move {
        select(forwarder, pin!(run(clock, timeframe, ticks))).await;
    };
    (subscription, Box::pin(task))
}

async fn run(mut clock: Clock, timeframe: Timeframe, ticks: Sender<Tick>) -> Option<()> {
    clock
        .history
        .wait_for(|history| history.fix.is_some())
        .await
        .ok()?;
    let mut before = clock.now();
    loop {
        let left = timeframe.end(before).duration_since(before).unsigned_abs();
        // A round may move the clock, so it ends the wait. The floor is for the end of time.
        let wait = timeout(left.max(Duration::from_micros(1)), clock.history.changed());
        wait.await.unwrap_or(Ok(())).ok()?;
        let now = clock.now();
        if let Some(skipped) = between(timeframe, before, now) {
            let start = timeframe.start(now);
            let tick = Tick {
                timeframe,
                start,
                skipped,
            };
            ticks.push(tick, Box::default());
        }
        before = now;
    }
}

/// How many candles lie between those of two times. `None` unless the second is in a later one.
fn between(timeframe: Timeframe, earlier: Timestamp, later: Timestamp) -> Option<u64> {
    u64::try_from(timeframe.index(later) - timeframe.index(earlier) - 1).ok()
}
