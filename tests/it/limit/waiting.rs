//! Who is served when, and at what cost in wake-ups.

use std::{
    future::poll_fn,
    pin::pin,
    sync::atomic::{AtomicU32, Ordering},
};

use actix_tether::limit::{
    Budget, Cost,
    Priority::{Control, High, Low, Normal},
};
use futures::future::try_join_all;
use tokio::time::{Instant, advance, sleep};
use tokio_test::{assert_pending, task};

use super::{budget, enqueue, ms, rolling, take, used, wait};

/// Keeps a queue of light requests standing for as long as the test runs.
fn saturate(budget: &Budget, cost: Cost) {
    for _ in 0..3 {
        let (budget, cost) = (budget.clone(), cost.clone());
        tokio::spawn(async move {
            loop {
                wait(&budget, cost.clone(), Normal).await;
            }
        });
    }
}

#[tokio::test(start_paused = true)]
async fn waiters_are_served_by_priority_and_then_by_arrival() {
    let budget = budget([rolling("a", 1, 100)]);
    assert!(take(&budget, 1));
    let mut waiters = Vec::new();
    for priority in [Low, Normal, Normal, High, Control] {
        waiters.push(enqueue(&budget, 1, priority).await);
    }
    assert_eq!(budget.status().waiting, 5);
    assert_eq!(
        try_join_all(waiters).await.unwrap(),
        [500, 300, 400, 200, 100]
    );
}

#[tokio::test(start_paused = true)]
async fn a_waiter_on_one_limit_or_key_does_not_block_the_others() {
    let orders = rolling("orders", 1, 60_000).specific().per_key();
    let budget = budget([rolling("all", 1, 10), orders]);
    let order = |key| Cost::default().and("orders", 1).key(key);
    assert!(take(&budget, order("a")));
    let stuck = enqueue(&budget, order("a"), High).await;
    assert_eq!(wait(&budget, 1, Low).await, 10);
    assert_eq!(wait(&budget, order("b"), Low).await, 10);
    assert_eq!(stuck.await.unwrap(), 60_000);
}

#[tokio::test(start_paused = true)]
async fn only_a_higher_priority_takes_the_room_that_a_waiter_needs() {
    let budget = budget([rolling("a", 10, 100)]);
    assert!(take(&budget, 5));
    let _heavy = enqueue(&budget, 10, Normal).await;
    assert!(!take(&budget, 1));
    assert!(take(&budget, Cost::free()));
    assert!(budget.try_acquire(&1.into(), High).unwrap().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_heavy_waiter_is_not_starved_by_light_ones() {
    let budget = budget([rolling("a", 10, 100)]);
    saturate(&budget, 1.into());
    sleep(ms(250)).await;
    assert_eq!(wait(&budget, 10, Normal).await, 150);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_needs_two_busy_limits_is_not_starved() {
    let budget = budget([rolling("a", 4, 100), rolling("b", 4, 100)]);
    saturate(&budget, Cost::free().and("a", 1));
    sleep(ms(50)).await;
    saturate(&budget, Cost::free().and("b", 1));
    sleep(ms(10)).await;
    let both = tokio::time::timeout(ms(600), wait(&budget, 4, Normal));
    assert!(both.await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_dropped_waiter_makes_way_at_once() {
    let budget = budget([rolling("a", 10, 1_000)]);
    assert!(take(&budget, 5));
    let heavy = enqueue(&budget, 10, Normal).await;
    let light = enqueue(&budget, 1, Normal).await;
    advance(ms(20)).await;
    heavy.abort();
    assert_eq!(light.await.unwrap(), 20);
    assert_eq!((used(&budget), budget.status().waiting), (vec![6], 0));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_dropped_before_it_sees_its_grant_refunds_it() {
    let budget = budget([rolling("a", 1, 1_000)]);
    let grant = budget.try_acquire(&1.into(), Normal).unwrap();
    let mut waiter = task::spawn(budget.acquire(1.into(), Normal));
    assert_pending!(waiter.poll());
    drop(grant);
    assert_eq!(used(&budget), [1]);
    drop(waiter);
    assert_eq!(used(&budget), [0]);
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_waiters_are_each_polled_a_few_times() {
    for keys in [1, 100, 10_000] {
        let each = rolling("each", 60, 700).per_key();
        let budget = budget([rolling("short", 50, 100), rolling("long", 400, 1_000), each]);
        let waiters = (0..10_000).map(|index| {
            let cost = Cost::default().key((index % keys).to_string());
            let waiter = wait(&budget, cost, Normal);
            tokio::spawn(async move {
                let (mut waiter, mut polls) = (pin!(waiter), 0);
                poll_fn(|cx| {
                    polls += 1;
                    waiter.as_mut().poll(cx)
                })
                .await;
                polls
            })
        });
        let polls: Vec<u32> = try_join_all(waiters).await.unwrap();
        assert!(polls.iter().sum::<u32>() < 30_000, "with {keys} keys");
        assert!(polls.iter().all(|polls| *polls <= 6), "with {keys} keys");
    }
}

#[test]
fn threads_with_runtimes_of_their_own_never_exceed_a_shared_budget() {
    let (budget, left) = (budget([rolling("a", 50, 20)]), AtomicU32::new(1_000));
    let writes = parking_lot::Mutex::new(Vec::new());
    let work = || async {
        while left
            .try_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1))
            .is_ok()
        {
            let grant = tokio::time::timeout(ms(60_000), budget.acquire(1.into(), Normal)).await;
            writes.lock().push(Instant::now());
            grant.unwrap().unwrap().spend();
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| tokio_test::block_on(work()));
        }
    });
    let writes = writes.into_inner();
    assert_eq!(writes.len(), 1_000);
    assert!(writes.windows(51).all(|run| run[50] - run[0] >= ms(20)));
}

#[tokio::test(start_paused = true)]
async fn a_reserve_is_left_to_control_frames() {
    let budget = budget([rolling("a", 10, 60_000).reserve_for_control(2)]);
    assert!(budget.check(&Cost::weight(9)).is_err());
    assert!(take(&budget, 8) && !take(&budget, 1));
    let urgent = enqueue(&budget, 1, High).await;
    assert_eq!(wait(&budget, 2, Control).await, 0);
    assert_eq!(wait(&budget, 1, Control).await, 60_000);
    assert_eq!(urgent.await.unwrap(), 60_000);
    assert!(Budget::new([rolling("a", 2, 1).reserve_for_control(2)]).is_err());
}
