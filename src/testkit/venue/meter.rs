//! The venue's rate limits. They are naive on purpose, and share nothing with `crate::limit`.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// What a venue's limit counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Metered {
    /// Upgrade requests.
    Upgrades,
    /// Other HTTP requests, by weight.
    Requests,
    /// Text and binary messages, over all sessions.
    Messages,
    /// Messages, pings and pongs, over all sessions.
    Frames,
    /// Messages, pings and pongs, for each session apart.
    SessionFrames,
}

pub(super) struct Meter {
    pub(super) what: Metered,
    capacity: u32,
    window: Duration,
    /// Time, link and weight.
    uses: VecDeque<(Instant, u64, u32)>,
}

impl Meter {
    pub(super) fn new(what: Metered, capacity: u32, window: Duration) -> Self {
        Self {
            what,
            capacity,
            window,
            uses: VecDeque::new(),
        }
    }

    /// Counts a use. One that does not fit is not counted, and gets the time until there is room.
    pub(super) fn charge(&mut self, link: u64, weight: u32) -> Result<(), Duration> {
        let now = Instant::now();
        while self
            .uses
            .front()
            .is_some_and(|(at, ..)| now - *at >= self.window)
        {
            self.uses.pop_front();
        }
        let mut room = self.capacity.checked_sub(weight).ok_or(self.window)?;
        for &(at, by, weight) in self.uses.iter().rev() {
            if self.what != Metered::SessionFrames || by == link {
                room = room.checked_sub(weight).ok_or(self.window - (now - at))?;
            }
        }
        self.uses.push_back((now, link, weight));
        Ok(())
    }
}
