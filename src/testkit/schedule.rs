//! Faults and actions laid out in time before a run, by hand or from a seed.

use std::{fmt, time::Duration};

use tokio::time::{Instant, sleep};

use super::{Fault, Venue};

/// What goes wrong and when, counted from the start of [`play`](Self::play).
#[derive(Default)]
#[must_use]
pub struct Schedule {
    steps: Vec<(Duration, Step)>,
}

impl Schedule {
    /// A schedule on which nothing happens.
    pub fn new() -> Self {
        Self::default()
    }

    /// Injects `fault` at time `at`.
    pub fn fault(mut self, at: Duration, fault: Fault, lasting: Duration) -> Self {
        self.steps.push((at, Step::Fault(fault, lasting)));
        self
    }

    /// Calls `action` at time `at`. The report marks it with `label`.
    pub fn action(mut self, at: Duration, label: &str, action: impl FnOnce() + 'static) -> Self {
        self.steps
            .push((at, Step::Action(label.into(), Box::new(action))));
        self
    }

    /// Adds `count` faults at random times, one in each equal share of `span`. They may overlap.
    ///
    /// Each entry of `menu` is a fault and the longest that it lasts; it lasts at least half of
    /// that. No entry is used again until all have been. See [`Fault::menu`]. A fault that only
    /// a new link would meet comes with a reset.
    pub fn random(
        mut self,
        seed: u64,
        count: usize,
        span: Duration,
        menu: &[(Fault, Duration)],
    ) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut deck = Vec::new();
        let count = u32::try_from(count).unwrap_or(u32::MAX);
        for share in 0..count {
            if deck.is_empty() {
                deck = menu.to_vec();
                rng.shuffle(&mut deck);
            }
            let Some((fault, longest)) = deck.pop() else {
                break;
            };
            let mut up_to = |most: Duration| {
                Duration::from_millis(rng.u64(..=most.as_millis().try_into().unwrap_or(u64::MAX)))
            };
            let at = span / count * share + up_to(span / count);
            self = self.fault(at, fault, longest - up_to(longest / 2));
            if fault.meets_new_links() {
                self = self.fault(at, Fault::Reset, Duration::ZERO);
            }
        }
        self
    }

    /// Carries out every step, and resolves when the last has begun.
    pub async fn play(mut self, venue: &Venue) {
        let start = Instant::now();
        self.steps.sort_by_key(|(at, _)| *at);
        for (at, step) in self.steps {
            sleep(at.saturating_sub(start.elapsed())).await;
            match step {
                Step::Fault(fault, lasting) => venue.inject(fault, lasting),
                Step::Action(label, action) => {
                    venue.mark(label, Duration::ZERO);
                    action();
                }
            }
        }
    }
}

impl fmt::Debug for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut map = f.debug_map();
        for (at, step) in &self.steps {
            match step {
                Step::Fault(fault, lasting) => map.entry(at, &(fault, lasting)),
                Step::Action(label, _) => map.entry(at, label),
            };
        }
        map.finish()
    }
}

enum Step {
    Fault(Fault, Duration),
    Action(String, Box<dyn FnOnce()>),
}
