//! Whether a link is alive and whether its data is fresh: two separate questions.

use std::time::Duration;

use tokio::time::Instant;

use super::{Deadlines, Now};
use crate::{
    limit::after,
    ws::{ErrorKind, config::Patience},
};

#[derive(Debug)]
pub(super) struct Liveness {
    patience: Patience,
    heard: Now,
    /// The first and the latest ping since then.
    probes: Option<(Now, Instant)>,
    /// On the reading clock, as is the time of the latest data.
    stale_after: Option<Duration>,
    data_at: Instant,
}

impl Liveness {
    pub(super) fn new(patience: Patience, now: Now) -> Self {
        Self {
            patience,
            heard: now,
            probes: None,
            stale_after: None,
            data_at: now.reading,
        }
    }

    #[inline]
    pub(super) fn handle_bytes(&mut self, now: Now) {
        (self.heard, self.probes) = (now, None);
    }

    #[inline]
    pub(super) fn handle_data(&mut self, now: Now) {
        self.data_at = now.reading;
    }

    pub(super) fn expect_data(&mut self, within: Option<Duration>, now: Now) {
        (self.stale_after, self.data_at) = (within, now.reading);
    }

    pub(super) fn since_data(&self, now: Now) -> Duration {
        now.reading - self.data_at
    }

    /// Whether to ping, or why to give up on the socket.
    pub(super) fn handle_timeout(&mut self, now: Now) -> Result<bool, ErrorKind> {
        if self.dead_at().is_some_and(|at| at <= now.reading) {
            return Err(ErrorKind::Dead);
        }
        if self.stale_at().is_some_and(|at| at <= now.reading) {
            return Err(ErrorKind::Stale);
        }
        let ping = self.ping_at() <= now.real;
        if ping {
            self.probes = Some((self.probes.map_or(now, |(first, _)| first), now.real));
        }
        Ok(ping)
    }

    pub(super) fn poll_timeout(&self, deadlines: &mut Deadlines) {
        deadlines.real(Some(self.ping_at()));
        deadlines.reading(self.dead_at());
        deadlines.reading(self.stale_at());
    }

    fn ping_at(&self) -> Instant {
        let since = self.probes.map_or(self.heard.real, |(_, latest)| latest);
        after(since, self.patience.ping_after)
    }

    /// A ping always gets its full time, even if this thread was held up before sending it.
    fn dead_at(&self) -> Option<Instant> {
        let Patience {
            ping_after,
            dead_after,
        } = self.patience;
        let silent = after(self.heard.reading, dead_after);
        if ping_after == Duration::MAX {
            return Some(silent);
        }
        let (first, _) = self.probes?;
        Some(silent.max(after(first.reading, dead_after - ping_after)))
    }

    fn stale_at(&self) -> Option<Instant> {
        Some(after(self.data_at, self.stale_after?))
    }
}
