//! Virtual time, so that timeouts and backoff cost a test nothing and a seed repeats a run.

use std::{cell::Cell, thread, time::Duration};

use tokio::time::{Instant, timeout};

/// Runs `test` on an actix system whose clock jumps ahead whenever every task is waiting.
///
/// A [`Venue`](super::Venue) built inside runs in memory. `seed` decides every jitter and random
/// fault, and is printed if the test panics. Keep all actors on this thread: another arbiter has
/// a clock of its own.
///
/// ```
/// use std::time::Duration;
///
/// actix_tether::testkit::simulate(7, async {
///     tokio::time::sleep(Duration::from_secs(86_400)).await; // returns at once
/// });
/// ```
///
/// # Panics
///
/// Inside another runtime, and if `test` has not finished after a virtual year.
pub fn simulate<T>(seed: u64, test: impl Future<Output = T>) -> T {
    let _running = Running::enter(seed);
    let system = actix_rt::System::with_tokio_rt(|| {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .start_paused(true)
            .build()
            .expect("the system can start a runtime")
    });
    system.block_on(async {
        let outcome = timeout(YEAR, test).await;
        outcome.expect("the simulation is stuck: a virtual year has passed")
    })
}

const YEAR: Duration = Duration::from_secs(365 * 86_400);

thread_local! {
    static SEED: Cell<Option<u64>> = const { Cell::new(None) };
}

/// The seed of the simulation that is running on this thread, if one is.
pub(super) fn seed() -> Option<u64> {
    SEED.get()
}

/// `wait` from now. Anything longer than a simulation can last is as good as for ever.
pub(super) fn from_now(wait: Duration) -> Instant {
    Instant::now() + wait.min(2 * YEAR)
}

struct Running(u64);

impl Running {
    fn enter(seed: u64) -> Self {
        fastrand::seed(seed);
        SEED.set(Some(seed));
        Self(seed)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        SEED.set(None);
        if thread::panicking() {
            eprintln!("the simulation failed with seed {}", self.0);
        }
    }
}
