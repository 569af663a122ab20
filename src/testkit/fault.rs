//! The ways in which a venue, or the network in front of it, goes wrong.

use std::{fmt, time::Duration};

/// Something that goes wrong for a while. See [`Venue::inject`](super::Venue::inject).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Every frame and reply from the venue leaves this much later.
    Delay(Duration),
    /// Every frame and reply leaves later by a random time up to this. Order is kept.
    Jitter(Duration),
    /// Each link carries this many bytes a second from the venue, and in memory also to it.
    Bandwidth(u32),
    /// Writes are cut into random pieces of at most this many bytes, below TLS. In memory the
    /// client's writes are cut too.
    PartialWrites(usize),
    /// The sessions that are open now send nothing, not even pongs, and do not hang up.
    Mute,
    /// The sessions that are open now stop reading.
    StallReads,
    /// Every open link, HTTP included, is reset at once. The duration is ignored.
    Reset,
    /// New links are refused. On loopback they are accepted and reset.
    Unreachable,
    /// New links are accepted and never answered.
    Unanswered,
    /// Upgrades are answered with this status.
    RefuseUpgrade(u16),
    /// Upgrades and HTTP requests get 429, with a `Retry-After` that names the end of the fault.
    TooManyRequests,
}

impl Fault {
    /// One fault of each kind with a longest duration, for [`Schedule::random`](super::Schedule::random).
    /// They are harsh enough to trip a connection's default deadlines.
    pub fn menu() -> Vec<(Self, Duration)> {
        let menu = [
            (Self::Delay(Duration::from_millis(250)), 40),
            (Self::Jitter(Duration::from_millis(100)), 40),
            (Self::Bandwidth(1_000), 30),
            (Self::PartialWrites(7), 40),
            (Self::Mute, 60),
            (Self::StallReads, 60),
            (Self::Reset, 0),
            (Self::Unreachable, 30),
            (Self::Unanswered, 30),
            (Self::RefuseUpgrade(503), 30),
            (Self::TooManyRequests, 30),
        ];
        menu.map(|(fault, seconds)| (fault, Duration::from_secs(seconds)))
            .into()
    }

    pub(super) fn meets_new_links(self) -> bool {
        matches!(
            self,
            Self::Unreachable | Self::Unanswered | Self::RefuseUpgrade(_) | Self::TooManyRequests
        )
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Delay(delay) => write!(f, "delay {delay:?}"),
            Self::Jitter(most) => write!(f, "jitter {most:?}"),
            Self::Bandwidth(rate) => write!(f, "{rate} B/s"),
            Self::PartialWrites(_) => f.write_str("partial writes"),
            Self::Mute => f.write_str("mute"),
            Self::StallReads => f.write_str("stalled reads"),
            Self::Reset => f.write_str("reset"),
            Self::Unreachable => f.write_str("unreachable"),
            Self::Unanswered => f.write_str("unanswered"),
            Self::RefuseUpgrade(status) => write!(f, "upgrade {status}"),
            Self::TooManyRequests => f.write_str("429"),
        }
    }
}
