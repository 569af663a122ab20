//! A message at each candle boundary of the corrected clock.

use std::{pin::pin, time::Duration};

use actix::Recipient;
use futures::future::{BoxFuture, select};
use jiff::Timestamp;
use tokio::time::timeout;

use super::Clock;
use crate::{
    delivery::{Broadcast, Item, Subscription},
    time::Timeframe,
};

/// A candle has opened. An actor that falls over 1,024 ticks behind loses the oldest.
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

    /// How many boundaries before this one got no tick, because the clock jumped forwards or its
    /// thread stalled.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }
}

impl actix::Message for Tick {
    type Result = ();
}

impl Item for Tick {
    fn missed(_: u64) -> Option<Self> {
        None
    }
}

/// The caller spawns the task, which ends with the subscription, the recipient or the clock.
pub(super) fn start(
    clock: Clock,
    timeframe: Timeframe,
    recipient: Recipient<Tick>,
) -> (Subscription, BoxFuture<'static, ()>) {
    let ticks = Broadcast::new();
    let (subscription, forwarder) = ticks.subscribe(recipient, None);
    let task = async move {
        select(forwarder, pin!(run(clock, timeframe, ticks))).await;
    };
    (subscription, Box::pin(task))
}

async fn run(mut clock: Clock, timeframe: Timeframe, ticks: Broadcast<Tick>) -> Option<()> {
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
        if let Ok(skipped) = (timeframe.index(now) - timeframe.index(before) - 1).try_into() {
            let start = timeframe.start(now);
            ticks.publish(Tick {
                timeframe,
                start,
                skipped,
            });
        }
        before = now;
    }
}
