//! Tests of `limit`. All but the one about threads run in virtual time.

mod charging;
mod corrections;
mod models;
mod waiting;

use std::time::{Duration, UNIX_EPOCH};

use actix_tether::limit::{Budget, Cost, Limit, Priority};
use tokio::time::Instant;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A rolling limit with no headroom, so that expected times are round.
fn rolling(name: &'static str, capacity: u32, window: u64) -> Limit {
    Limit::rolling(name, capacity, ms(window)).headroom(Duration::ZERO)
}

/// An aligned limit whose clock reads `wall` milliseconds now.
fn aligned(name: &'static str, capacity: u32, window: u64, wall: u64) -> Limit {
    let start = Instant::now();
    Limit::aligned(name, capacity, ms(window))
        .clock(move || UNIX_EPOCH + ms(wall) + start.elapsed())
}

fn budget(limits: impl IntoIterator<Item = Limit>) -> Budget {
    Budget::new(limits).unwrap()
}

/// Spends `cost` if it is granted at once.
fn take(budget: &Budget, cost: impl Into<Cost>) -> bool {
    let grant = budget.try_acquire(&cost.into(), Priority::Normal).unwrap();
    grant.map(|grant| grant.spend()).is_some()
}

/// Waits for `cost` and spends it. Gives the milliseconds since this call.
fn wait(
    budget: &Budget,
    cost: impl Into<Cost>,
    priority: Priority,
) -> impl Future<Output = u64> + 'static {
    let (start, acquire) = (Instant::now(), budget.acquire(cost.into(), priority));
    async move {
        let grant = tokio::time::timeout(Duration::from_secs(1_000_000), acquire).await;
        grant.expect("the waiter was never served").unwrap().spend();
        start.elapsed().as_millis() as u64
    }
}

/// Like `wait`, in a task that has joined the queue by the time this returns.
async fn enqueue(
    budget: &Budget,
    cost: impl Into<Cost>,
    priority: Priority,
) -> tokio::task::JoinHandle<u64> {
    let task = tokio::spawn(wait(budget, cost, priority));
    tokio::task::yield_now().await;
    task
}

fn used(budget: &Budget) -> Vec<u32> {
    budget
        .status()
        .limits
        .iter()
        .map(|limit| limit.used)
        .collect()
}
