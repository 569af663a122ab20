//! What a clock knows, for dashboards and for deciding whether to trust it.

use std::{sync::Arc, time::Duration};

use jiff::SignedDuration;
use serde::Serialize;
use tokio::time::Instant;

use super::{
    SyncError,
    estimate::Reading,
    timeline::{Timeline, micros, system},
};

/// A clock at one moment. Its subscribers get one after each round.
#[derive(Clone, Debug, Serialize)]
pub struct ClockStatus {
    offset_us: Option<i64>,
    uncertainty_us: Option<u64>,
    age_us: Option<u64>,
    rounds: u64,
    failures: u64,
    samples: Vec<Sample>,
    #[serde(skip)]
    error: Option<SyncError>,
}

impl ClockStatus {
    /// The sources' time minus the system's. `None` until a round has succeeded.
    pub fn offset(&self) -> Option<SignedDuration> {
        self.offset_us.map(SignedDuration::from_micros)
    }

    /// How wrong a reading can be, if most of the answers were honest and the machine's timer
    /// drifts by no more than 100 parts in a million.
    pub fn uncertainty(&self) -> Option<Duration> {
        self.uncertainty_us.map(Duration::from_micros)
    }

    /// The time since the last round that succeeded.
    pub fn age(&self) -> Option<Duration> {
        self.age_us.map(Duration::from_micros)
    }

    /// How many rounds have ended.
    pub fn rounds(&self) -> u64 {
        self.rounds
    }

    /// How many of them failed.
    pub fn failures(&self) -> u64 {
        self.failures
    }

    /// The answers of the last round that succeeded.
    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }

    /// Why the latest round failed, if it did.
    pub fn error(&self) -> Option<&SyncError> {
        self.error.as_ref()
    }
}

impl actix::Message for ClockStatus {
    type Result = ();
}

impl crate::delivery::Item for ClockStatus {
    fn missed(_: u64) -> Option<Self> {
        None
    }
}

/// One source's answer.
#[derive(Clone, Debug, Serialize)]
pub struct Sample {
    source: String,
    offset_us: i64,
    delay_us: u64,
}

impl Sample {
    /// The server as `host:port`, or the name of the venue's host.
    pub fn source(&self) -> &str {
        &self.source
    }

    /// Its time minus the system's.
    pub fn offset(&self) -> SignedDuration {
        SignedDuration::from_micros(self.offset_us)
    }

    /// The round trip.
    pub fn delay(&self) -> Duration {
        Duration::from_micros(self.delay_us)
    }
}

/// What the rounds so far have left behind.
#[derive(Debug, Default)]
pub(super) struct History {
    pub(super) rounds: u64,
    pub(super) failures: u64,
    pub(super) error: Option<SyncError>,
    pub(super) fix: Option<Fix>,
}

/// The last round that succeeded. Figures are microseconds.
#[derive(Debug)]
pub(super) struct Fix {
    pub(super) at: Instant,
    pub(super) offset: i64,
    pub(super) uncertainty: i64,
    pub(super) answers: Vec<(Arc<str>, Reading)>,
}

impl History {
    pub(super) fn status(&self, timeline: &Timeline) -> ClockStatus {
        let (now, fix) = (Instant::now(), self.fix.as_ref());
        let local = timeline.local(now);
        // Not zero if the system clock has been set since the timeline began.
        let moved = local - system(now);
        let uncertainty = |fix: &Fix| {
            let ahead = timeline
                .read(now)
                .map_or(0, |time| time - local - fix.offset);
            (fix.uncertainty + ahead.abs() + micros(now - fix.at) / 10_000).unsigned_abs()
        };
        let sample = |(source, reading): &(Arc<str>, Reading)| Sample {
            source: source.to_string(),
            offset_us: reading.offset + moved,
            delay_us: reading.delay.unsigned_abs(),
        };
        ClockStatus {
            offset_us: fix.map(|fix| fix.offset + moved),
            uncertainty_us: fix.map(uncertainty),
            age_us: fix.map(|fix| micros(now - fix.at).unsigned_abs()),
            rounds: self.rounds,
            failures: self.failures,
            samples: fix
                .iter()
                .flat_map(|fix| &fix.answers)
                .map(sample)
                .collect(),
            error: self.error.clone(),
        }
    }
}
