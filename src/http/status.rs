//! What a host says about itself: its state, its counters and its events.

use std::time::Duration;

use serde::Serialize;

use super::{Error, RequestId};
use crate::{Panic, delivery};

/// Whether a host is sending.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// Requests go as the budget allows.
    #[default]
    Ready,
    /// The server said to wait, or the actor is restarting. Requests queue.
    Paused,
    /// The server has failed repeatedly. Requests fail at once, unsent.
    Tripped,
    /// A pause or a trip is over. One request goes, and the rest wait for its answer.
    Probing,
    /// The host has ended for good.
    Stopped,
}

/// A host's counters since it was created, and its present load.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The state when this was taken.
    pub state: State,
    /// Requests that are waiting: for room, a turn, the budget or a retry.
    pub queued_requests: usize,
    /// Attempts that are under way.
    pub in_flight: usize,
    /// Requests that were not refused. Each is queued, in flight, succeeded or failed.
    pub submitted: u64,
    /// Requests that were refused at admission.
    pub refused: u64,
    /// Requests that ended with `Ok`.
    pub succeeded: u64,
    /// Requests that ended with an error.
    pub failed: u64,
    /// Those of `failed` that were cancelled.
    pub cancelled: u64,
    /// Those of `failed` whose outcome is unknown.
    pub unknown: u64,
    /// Attempts that have ended, with each redirect hop as one.
    pub attempts: u64,
    /// Failed attempts after which another was planned.
    pub retries: u64,
    /// Redirects that were followed.
    pub redirects: u64,
    /// Connections that were opened.
    pub connections: u64,
    /// Replies that paused the budget.
    pub pauses: u64,
    /// Times that the host tripped.
    pub trips: u64,
    /// Bytes of request bodies.
    pub bytes_sent: u64,
    /// Bytes of response bodies, before decoding.
    pub bytes_received: u64,
    /// The sum of [`Timings::queue`](super::Timings::queue) over the requests that succeeded.
    #[serde(with = "humantime_serde")]
    pub queue_time: Duration,
    /// The sum of [`Timings::total`](super::Timings::total) over the requests that succeeded.
    #[serde(with = "humantime_serde")]
    pub total_time: Duration,
}

/// News from a host, for [`Host::subscribe`](super::Host::subscribe).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The state has changed. A new subscriber gets this first.
    State(State),
    /// An attempt has failed.
    AttemptFailed(FailedAttempt),
    /// A hook or the actor panicked. The host restarts, unless [`State::Stopped`] follows.
    Panicked(Panic),
    /// This subscriber fell too far behind, and the oldest events were dropped.
    #[non_exhaustive]
    Dropped {
        /// How many.
        count: u64,
    },
}

impl actix::Message for Event {
    type Result = ();
}

impl delivery::Item for Event {
    fn missed(count: u64) -> Option<Self> {
        Some(Self::Dropped { count })
    }
}

/// An attempt that got no accepted response.
#[derive(Clone, Debug)]
pub struct FailedAttempt {
    pub(super) request: RequestId,
    pub(super) error: Error,
    pub(super) retry_in: Option<Duration>,
}

impl FailedAttempt {
    /// The request that it was for.
    pub fn request(&self) -> RequestId {
        self.request
    }

    /// What went wrong, and in which [attempt](Error::attempts). A response in it has no body.
    pub fn error(&self) -> &Error {
        &self.error
    }

    /// The least wait before the next attempt; `None` if this was the last.
    pub fn retry_in(&self) -> Option<Duration> {
        self.retry_in
    }
}
