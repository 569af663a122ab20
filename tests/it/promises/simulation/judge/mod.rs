//! Holds a finished run against the eight promises.

mod inbound;
mod outbound;

use std::time::Duration;

use super::{history::History, millis};
use crate::promises::capture::{SECRET, lines_with};

/// The window of both budgets.
pub(super) const WINDOW: Duration = millis(1_000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Promise {
    OneResult,
    NoResend,
    NoSilentLoss,
    Bounded,
    WithinLimits,
    NeverBlocks,
    NoSecrets,
    PeerIsHarmless,
}

type Breaches = Vec<(Promise, String)>;

pub(super) fn breaches(history: &History, log: &str) -> Breaches {
    let mut found = history.noticed.clone();
    outbound::judge(history, &mut found);
    inbound::judge(history, &mut found);
    found.extend(
        lines_with(log, SECRET)
            .take(1)
            .map(|line| (Promise::NoSecrets, line.into())),
    );
    found
}
