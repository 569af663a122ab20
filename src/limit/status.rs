//! A budget's figures, for dashboards and logs.

use std::time::Duration;

use serde::Serialize;

/// A budget at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BudgetStatus {
    /// Its limits, in the order given.
    pub limits: Vec<LimitStatus>,
    /// How many requests are waiting for a grant.
    pub waiting: usize,
    /// What is left of a pause.
    #[serde(with = "humantime_serde")]
    pub paused_for: Option<Duration>,
}

/// One limit at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LimitStatus {
    /// The limit's name.
    pub name: String,
    /// The most that it allows.
    pub capacity: u32,
    /// The weight that is reserved or still counts. For a per-key limit, that of the busiest key.
    pub used: u32,
    /// How many keys have something counted.
    pub keys: usize,
}
