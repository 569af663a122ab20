//! What happened in a run, in figures that a test can assert on and a picture for people.

mod chart;
mod ledger;

use std::time::Duration;

use serde::{Serialize, Serializer};

pub(super) use self::ledger::{Claim, Ledger};

/// The outcome of a [`Run`](super::Run). Times count from its start, and are seconds in JSON.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The seed of the simulation, if it was one.
    pub seed: Option<u64>,
    /// How long the run lasted.
    #[serde(serialize_with = "seconds")]
    pub duration: Duration,
    /// For how much of that the client believed itself connected.
    #[serde(serialize_with = "seconds")]
    pub connected: Duration,
    /// From each loss of the connection, once noticed, to the next open.
    pub recoveries: Vec<Span>,
    /// From the venue to the subscriber.
    pub inbound: Traffic,
    /// From the submitter to the venue.
    pub outbound: Traffic,
    /// How the submissions ended.
    pub receipts: Receipts,
    /// The most messages seen in the send queue.
    pub deepest_queue: usize,
    /// The faults and scheduled actions.
    pub faults: Vec<Span>,
    /// Values over time: the run's own, then the user's.
    pub series: Vec<Series>,
    /// The promises that were broken. A sound run has none.
    pub breaches: Vec<Breach>,
    #[serde(skip)]
    pub(super) uptime: Vec<Span>,
}

impl Report {
    /// The whole report as JSON.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a report has only string keys")
    }

    /// A chart of every series over time, under the faults and the state of the connection.
    pub fn to_svg(&self) -> String {
        chart::draw(self).expect("drawing into a string cannot fail")
    }
}

/// The messages of one direction.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Published by the venue, or admitted to the send queue.
    pub sent: u64,
    /// Their payload bytes.
    pub bytes_sent: u64,
    /// How many of them arrived.
    pub received: u64,
    /// Their payload bytes.
    pub bytes_received: u64,
    /// How many never did.
    pub lost: u64,
    /// Arrivals after a message's first.
    pub duplicated: u64,
    /// From sending to the first arrival, if anything arrived.
    pub latency: Option<Percentiles>,
}

/// A distribution of times, by nearest rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    #[serde(serialize_with = "seconds")]
    pub p50: Duration,
    /// The 90th percentile.
    #[serde(serialize_with = "seconds")]
    pub p90: Duration,
    /// The 99th percentile.
    #[serde(serialize_with = "seconds")]
    pub p99: Duration,
    /// The longest.
    #[serde(serialize_with = "seconds")]
    pub max: Duration,
}

impl Percentiles {
    pub(super) fn of(mut times: Vec<Duration>) -> Option<Self> {
        times.sort_unstable();
        let max = *times.last()?;
        let [p50, p90, p99] = [50, 90, 99].map(|p| times[(times.len() * p).div_ceil(100) - 1]);
        Some(Self { p50, p90, p99, max })
    }
}

/// What the client said became of each submission.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Receipts {
    /// Refused at admission.
    pub refused: u64,
    /// Written to the socket, which does not mean that it arrived.
    pub written: u64,
    /// Certainly not sent.
    pub not_sent: u64,
    /// Possibly sent.
    pub unknown: u64,
    /// Still without a result.
    pub pending: u64,
}

/// A stretch of a run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Span {
    /// What happened.
    pub label: String,
    /// When it began.
    #[serde(serialize_with = "seconds")]
    pub at: Duration,
    /// How long it lasted within the run.
    #[serde(serialize_with = "seconds")]
    pub lasting: Duration,
}

/// A value over time.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Series {
    /// What is measured.
    pub name: String,
    /// Pairs of seconds and value.
    pub points: Vec<(f64, f64)>,
}

/// One broken promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Breach {
    /// When it showed, or when the message concerned was submitted.
    #[serde(serialize_with = "seconds")]
    pub at: Duration,
    /// Which promise.
    pub kind: BreachKind,
}

/// The promises that a run checks against the venue's record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BreachKind {
    /// Messages were missing, and nothing in the stream marked the hole.
    SilentLoss,
    /// The subscriber got a message after a later one.
    OutOfOrder,
    /// The subscriber got a message twice.
    DeliveredTwice,
    /// The venue got a submission twice.
    SentTwice,
    /// The venue got a submission that was refused or reported as not sent.
    SentThoughDenied,
    /// A submission had no result although its connection had stopped.
    NoResult,
    /// The client exceeded one of the venue's limits.
    OverLimit,
    /// The client broke the protocol.
    Invalid,
}

fn seconds<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}
