//! What a manager tells its subscribers and the caller of `shutdown`.

use std::{error::Error, fmt, sync::Arc, time::Duration};

use crate::{Panic, delivery};

/// Something went wrong in one of a manager's children.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Report {
    /// An error that the child deals with by itself, or has given up on.
    #[non_exhaustive]
    Error {
        /// The child's name.
        child: Arc<str>,
        /// The error, which downcasts to that of the child's module.
        error: Arc<dyn Error + Send + Sync>,
    },
    /// The child panicked and was restarted, with its address, config and subscribers.
    #[non_exhaustive]
    Restarted {
        /// The child's name.
        child: Arc<str>,
        /// What it said.
        panic: Panic,
        /// How long it stays off the network.
        delay: Duration,
    },
    /// The child panicked too often, or while shutting down, and has stopped for good.
    #[non_exhaustive]
    Failed {
        /// The child's name.
        child: Arc<str>,
        /// Its last panic.
        panic: Panic,
    },
    /// This subscriber fell more than 1,024 reports behind, and the oldest were dropped.
    #[non_exhaustive]
    Dropped {
        /// How many.
        count: u64,
    },
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error { child, error } => write!(f, "{child}: {error}"),
            Self::Restarted {
                child,
                panic,
                delay,
            } => write!(f, "{child} {panic}; restarting in {delay:?}"),
            Self::Failed { child, panic } => write!(f, "{child} {panic}; stopped for good"),
            Self::Dropped { count } => write!(f, "{count} reports were dropped"),
        }
    }
}

impl actix::Message for Report {
    type Result = ();
}

impl delivery::Item for Report {
    fn missed(count: u64) -> Option<Self> {
        Some(Self::Dropped { count })
    }
}

/// How a shutdown went.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ShutdownSummary {
    pub(super) cut_short: Vec<Arc<str>>,
}

impl ShutdownSummary {
    /// Whether every child finished by itself before the deadline.
    pub fn is_clean(&self) -> bool {
        self.cut_short.is_empty()
    }

    /// The children that were dropped at the deadline. Their pending work still got its result.
    pub fn cut_short(&self) -> impl Iterator<Item = &str> {
        self.cut_short.iter().map(|name| &**name)
    }
}
