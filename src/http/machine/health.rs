//! Whether the server should be sent anything: pauses, the breaker, and the restart after each.

use std::time::Duration;

use tokio::time::Instant;

use super::Rules;
use crate::{http::State, limit::after};

/// After a pause, how long one slow answer may hold up the next request.
const PACE: Duration = Duration::from_secs(1);

/// What one attempt says about the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::http) enum Signal {
    Up,
    Down,
    /// Nothing: the attempt was cancelled, say, or went to another origin.
    Silent,
}

/// When an attempt began, so that old news is not taken for new.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    round: u64,
    restart: u64,
}

#[derive(Debug, Default)]
pub(super) struct Health {
    paused_until: Option<Instant>,
    tripped_until: Option<Instant>,
    failures: u32,
    /// Rises with each counted failure. Attempts that were under way together count once, so one
    /// lost connection with many requests on it does not trip the host.
    round: u64,
    /// Rises with each new ramp.
    restart: u64,
    ramp: Option<Ramp>,
}

/// A limit on attempts that have begun since the restart and are not yet answered.
#[derive(Debug)]
struct Ramp {
    window: usize,
    unanswered: usize,
    /// After a pause the window grows by one per answer; after a trip one answer lifts it.
    gradual: bool,
    next_anyway: Option<Instant>,
}

impl Health {
    pub(super) fn handle_pause(&mut self, until: Instant) {
        if self.paused_until.is_none() {
            self.begin_ramp(true);
        }
        self.paused_until = self.paused_until.max(Some(until));
    }

    pub(super) fn handle_time(&mut self, now: Instant) {
        self.paused_until.take_if(|until| *until <= now);
        self.tripped_until.take_if(|until| *until <= now);
    }

    pub(super) fn handle_start(&mut self, now: Instant) -> Stamp {
        if let Some(ramp) = &mut self.ramp {
            ramp.unanswered += 1;
            ramp.next_anyway = ramp.gradual.then(|| after(now, PACE));
        }
        Stamp {
            round: self.round,
            restart: self.restart,
        }
    }

    pub(super) fn handle_unanswered(&mut self, stamp: Stamp) {
        if let Some(ramp) = self.ramp_of(stamp) {
            ramp.unanswered -= 1;
        }
    }

    pub(super) fn handle_signal(
        &mut self,
        stamp: Stamp,
        signal: Signal,
        rules: &Rules,
        now: Instant,
    ) {
        self.handle_unanswered(stamp);
        match signal {
            Signal::Up => {
                if stamp.restart == self.restart {
                    self.failures = 0;
                }
                if let Some(ramp) = self.ramp_of(stamp) {
                    ramp.window += 1;
                    if !ramp.gradual || ramp.window >= rules.max_in_flight {
                        self.ramp = None;
                    }
                }
            }
            Signal::Down if stamp.round == self.round => {
                self.round += 1;
                self.failures = self.failures.saturating_add(1);
                if rules.trip_after.is_some_and(|limit| self.failures >= limit) {
                    self.tripped_until = Some(after(now, rules.cool_down));
                    self.begin_ramp(false);
                }
            }
            Signal::Down | Signal::Silent => {}
        }
    }

    /// The breaker was switched off.
    pub(super) fn forgive(&mut self) {
        (self.failures, self.tripped_until) = (0, None);
        self.ramp.take_if(|ramp| !ramp.gradual);
    }

    pub(super) fn is_tripped(&self) -> bool {
        self.tripped_until.is_some()
    }

    pub(super) fn allows(&self, now: Instant) -> bool {
        let open = |ramp: &Ramp| {
            ramp.unanswered < ramp.window || ramp.next_anyway.is_some_and(|at| at <= now)
        };
        self.closed_until().is_none() && self.ramp.as_ref().is_none_or(open)
    }

    /// `wanted`: a request would start now if this allowed it.
    pub(super) fn deadline(&self, wanted: bool) -> Option<Instant> {
        let paced = || self.ramp.as_ref().filter(|_| wanted)?.next_anyway;
        self.closed_until().or_else(paced)
    }

    pub(super) fn state(&self) -> State {
        match self {
            _ if self.is_tripped() => State::Tripped,
            _ if self.paused_until.is_some() => State::Paused,
            _ if self.ramp.as_ref().is_some_and(|ramp| ramp.window == 1) => State::Probing,
            _ => State::Ready,
        }
    }

    fn closed_until(&self) -> Option<Instant> {
        self.tripped_until
            .into_iter()
            .chain(self.paused_until)
            .min()
    }

    fn begin_ramp(&mut self, gradual: bool) {
        self.restart += 1;
        self.ramp = Some(Ramp {
            window: 1,
            unanswered: 0,
            gradual,
            next_anyway: None,
        });
    }

    fn ramp_of(&mut self, stamp: Stamp) -> Option<&mut Ramp> {
        self.ramp.as_mut().filter(|_| stamp.restart == self.restart)
    }
}
