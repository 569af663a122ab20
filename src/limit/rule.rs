//! One limit, as a venue states it.

use std::{
    borrow::Cow,
    fmt,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use tokio::time::Instant;

use super::{Cost, WallClock, clock::FOREVER, system_time};
use crate::{ConfigError, ConfigErrorKind};

/// One rule of a [`Budget`](super::Budget): how much weight may be sent in how long.
///
/// ```
/// use std::time::Duration;
/// use actix_tether::limit::Limit;
///
/// let weight = Limit::aligned("weight", 6_000, Duration::from_secs(60));
/// let orders = Limit::rolling("orders", 60, Duration::from_secs(2)).specific().per_key();
/// ```
#[derive(Clone)]
#[must_use]
pub struct Limit {
    pub(super) name: Cow<'static, str>,
    pub(super) kind: Kind,
    pub(super) capacity: u32,
    pub(super) period: Duration,
    pub(super) headroom: Duration,
    pub(super) per_key: bool,
    pub(super) control_share: u32,
    specific: bool,
    unweighted: bool,
    clock: Option<Arc<dyn WallClock>>,
}

impl Limit {
    /// At most `capacity` in any span of length `window`.
    pub fn rolling(name: impl Into<Cow<'static, str>>, capacity: u32, window: Duration) -> Self {
        Self::new(name.into(), Kind::Rolling, capacity, window)
    }

    /// At most `capacity` in each `window` of the clock. Windows start at multiples of their
    /// length since the Unix epoch, so minutes, hours and days are those of UTC.
    pub fn aligned(name: impl Into<Cow<'static, str>>, capacity: u32, window: Duration) -> Self {
        Self::new(name.into(), Kind::Aligned, capacity, window)
    }

    /// A bucket that starts with `burst`, holds no more, and regains `refill` evenly over `per`.
    pub fn bucket(
        name: impl Into<Cow<'static, str>>,
        burst: u32,
        refill: u32,
        per: Duration,
    ) -> Self {
        Self::new(name.into(), Kind::Bucket { refill }, burst, per)
    }

    /// How much the time from our write to the server's count may vary. For an aligned window it
    /// must cover that whole time, and the error of the clock too.
    ///
    /// Weight is held that much longer, so that a slow message and a later, faster one cannot land
    /// in one window. The default is a twentieth of the window, kept between 50 ms and 1 s, and
    /// never over a quarter of the window.
    pub fn headroom(mut self, transit: Duration) -> Self {
        self.headroom = transit.min(FOREVER);
        self
    }

    /// Keeps `weight` of the capacity free for [`Priority::Control`](super::Priority::Control).
    ///
    /// Going first does not help a heartbeat once other messages have used up a long window. Reserve
    /// the most that control frames take in a window and its headroom. No cost may exceed the rest.
    pub fn reserve_for_control(mut self, weight: u32) -> Self {
        self.control_share = weight;
        self
    }

    /// Counts separately for each [`Cost::key`]. A key with nothing counted is forgotten.
    pub fn per_key(mut self) -> Self {
        self.per_key = true;
        self
    }

    /// Charges only the costs that name this limit with [`Cost::and`].
    pub fn specific(mut self) -> Self {
        self.specific = true;
        self
    }

    /// Counts requests: any [`Cost::weight`] above zero is charged as 1.
    pub fn unweighted(mut self) -> Self {
        self.unweighted = true;
        self
    }

    /// Aligns the windows to `clock` instead of the system's. Only for [`Limit::aligned`].
    pub fn clock(mut self, clock: impl WallClock) -> Self {
        self.clock = Some(Arc::new(clock));
        self
    }

    fn new(name: Cow<'static, str>, kind: Kind, capacity: u32, period: Duration) -> Self {
        let period = period.min(FOREVER);
        let headroom = (period / 20).clamp(Duration::from_millis(50), Duration::from_secs(1));
        Self {
            name,
            kind,
            capacity,
            period,
            headroom: headroom.min(period / 4),
            per_key: false,
            control_share: 0,
            specific: false,
            unweighted: false,
            clock: None,
        }
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        use ConfigErrorKind::{Conflict, OutOfRange};
        let (kind, advice) = if self.capacity == 0 {
            (OutOfRange, "the capacity must be more than zero")
        } else if self.control_share >= self.capacity {
            (OutOfRange, "the reserve must be less than the capacity")
        } else if self.period.is_zero() {
            (OutOfRange, "the window must be longer than zero")
        } else if self.kind == (Kind::Bucket { refill: 0 }) {
            (OutOfRange, "the refill must be more than zero")
        } else if self.clock.is_some() && self.kind != Kind::Aligned {
            (Conflict, "only an aligned window follows a clock")
        } else {
            return Ok(());
        };
        Err(self.error(kind, advice))
    }

    pub(super) fn error(&self, kind: ConfigErrorKind, advice: &str) -> ConfigError {
        ConfigError::new("limit", kind, format!("in `{}`, {advice}", self.name))
    }

    /// The most that one cost may weigh.
    pub(super) fn heaviest(&self) -> u32 {
        self.capacity - self.control_share
    }

    /// What `cost` counts for here.
    pub(super) fn weight_of(&self, cost: &Cost) -> u32 {
        match cost.named().iter().find(|(name, _)| *name == self.name) {
            Some(&(_, weight)) => weight,
            None if self.specific => 0,
            None if self.unweighted => cost.general().min(1),
            None => cost.general(),
        }
    }

    /// The time since the Unix epoch on this limit's clock. Only an aligned window needs it.
    pub(super) fn wall(&self, now: Instant) -> Duration {
        let time = match (self.kind, &self.clock) {
            (Kind::Aligned, Some(clock)) => clock.now(),
            (Kind::Aligned, None) => system_time(now),
            _ => return Duration::ZERO,
        };
        time.duration_since(UNIX_EPOCH).unwrap_or_default()
    }
}

impl fmt::Debug for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limit")
            .field("name", &self.name)
            .field("kind", &self.kind)
            .field("capacity", &self.capacity)
            .field("period", &self.period)
            .field("headroom", &self.headroom)
            .field("per_key", &self.per_key)
            .field("control_share", &self.control_share)
            .field("specific", &self.specific)
            .field("unweighted", &self.unweighted)
            .finish_non_exhaustive()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Rolling,
    Aligned,
    Bucket { refill: u32 },
}
