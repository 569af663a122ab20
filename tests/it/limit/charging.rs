//! What is charged, to which limit, and from when.

use std::time::{Duration, UNIX_EPOCH};

use actix_tether::{
    ConfigErrorKind,
    limit::{Budget, Cost, CostError, Limit, Priority::Normal},
};
use tokio::time::advance;

use super::{aligned, budget, ms, rolling, take, used, wait};

#[tokio::test(start_paused = true)]
async fn several_limits_are_charged_together_or_not_at_all() {
    let budget = budget([
        rolling("weight", 20, 1_000),
        rolling("requests", 9, 1_000).unweighted(),
        rolling("orders", 2, 1_000).specific(),
    ]);
    assert!(take(&budget, Cost::weight(5).and("orders", 2)));
    assert!(!take(&budget, Cost::weight(5).and("orders", 1)));
    assert_eq!(used(&budget), [5, 1, 2]);
    assert!(take(
        &budget,
        Cost::weight(3).and("requests", 9).and("requests", 4)
    ));
    assert!(take(&budget, Cost::free()));
    assert_eq!(used(&budget), [8, 5, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_grant_counts_until_the_write_and_is_timed_from_it() {
    let budget = budget([rolling("a", 1, 100)]);
    let grant = budget
        .try_acquire(&Cost::default(), Normal)
        .unwrap()
        .unwrap();
    advance(ms(5_000)).await;
    assert!(!take(&budget, 1));
    grant.spend();
    assert_eq!(wait(&budget, 1, Normal).await, 100);
}

#[test]
fn an_unspent_grant_is_refunded_and_no_runtime_is_needed() {
    let budget = budget([rolling("a", 3, 60_000)]);
    let grant = futures::executor::block_on(budget.acquire(3.into(), Normal)).unwrap();
    assert_eq!(used(&budget), [3]);
    drop(grant);
    assert_eq!(used(&budget), [0]);
}

#[tokio::test(start_paused = true)]
async fn keys_count_apart_and_idle_ones_are_forgotten() {
    let budget = budget([rolling("all", 9, 100), rolling("each", 1, 100).per_key()]);
    let key = |key| Cost::default().key(key);
    assert!(take(&budget, key("a")) && take(&budget, key("b")) && take(&budget, 1));
    assert!(!take(&budget, key("a")) && !take(&budget, 1));
    let _kept = budget.try_acquire(&key("c"), Normal).unwrap().unwrap();
    assert_eq!(
        (used(&budget), budget.status().limits[1].keys),
        (vec![4, 1], 3)
    );
    advance(ms(100)).await;
    assert_eq!(budget.status().limits[1].keys, 1);
    assert!(take(&budget, key("a")) && !take(&budget, key("c")));
}

#[test]
fn a_key_is_never_shown() {
    let budget = budget([rolling("each", 2, 100).per_key()]);
    let cost = Cost::default().key("hunter2");
    let grant = budget.try_acquire(&cost, Normal).unwrap();
    let (acquire, status) = (budget.acquire(cost, Normal), budget.status());
    let json = serde_json::to_string(&status).unwrap();
    let shown = format!("{budget:?} {grant:?} {acquire:?} {json}");
    assert!(
        shown.contains("each") && !shown.contains("hunter2"),
        "{shown}"
    );
}

#[tokio::test(start_paused = true)]
async fn headroom_is_on_by_default_and_follows_the_window() {
    for (window, expected) in [(40, 50), (500, 550), (10_000, 10_500), (60_000, 61_000)] {
        let budget = Budget::rolling(1, ms(window)).unwrap();
        assert!(take(&budget, 1));
        assert_eq!(wait(&budget, 1, Normal).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_aligned_window_opens_just_after_its_clocks_boundary() {
    let budget = budget([aligned("minute", 5, 60_000, 45_000)]);
    assert!(take(&budget, 5));
    assert_eq!(wait(&budget, 5, Normal).await, 16_000);
    assert_eq!(wait(&budget, 5, Normal).await, 60_000);
}

#[tokio::test(start_paused = true)]
async fn windows_on_the_system_clock_follow_virtual_time() {
    let budget = budget([Limit::aligned("day", 1, ms(86_400_000))]);
    for _ in 0..2 {
        wait(&budget, 1, Normal).await;
    }
    // The slack is for a stall between reading the two real clocks.
    assert!(wait(&budget, 1, Normal).await.abs_diff(86_400_000) < 500);
}

#[tokio::test]
async fn a_cost_that_can_never_fit_is_an_error_at_once() {
    let budget = budget([rolling("a", 5, 100)]);
    let error = budget.acquire(6.into(), Normal).await.unwrap_err();
    assert!(matches!(
        error,
        CostError::TooHeavy {
            weight: 6,
            capacity: 5,
            ..
        }
    ));
    let typo = Cost::free().and("b", 1);
    let error = budget.try_acquire(&typo, Normal).unwrap_err();
    assert_eq!(error.to_string(), "the budget has no limit called `b`");
    assert_eq!(budget.charge(&typo), Err(error.clone()));
    assert_eq!(budget.report_remaining("b", None, 1), Err(error));
}

#[test]
fn limits_that_make_no_sense_are_refused_by_name() {
    use ConfigErrorKind::{Conflict, OutOfRange};
    for (limits, kind) in [
        (vec![rolling("bad", 0, 1)], OutOfRange),
        (vec![rolling("bad", 1, 0)], OutOfRange),
        (vec![Limit::bucket("bad", 1, 0, ms(1))], OutOfRange),
        (vec![rolling("bad", 1, 1), rolling("bad", 2, 2)], Conflict),
        (vec![rolling("bad", 1, 1).clock(|| UNIX_EPOCH)], Conflict),
    ] {
        let error = Budget::new(limits).unwrap_err();
        assert_eq!(error.kind(), kind);
        assert!(error.to_string().contains("`bad`"), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn huge_figures_do_not_overflow() {
    let (most, longest) = (u32::MAX, Duration::MAX);
    for limit in [
        Limit::rolling("a", most, longest),
        Limit::aligned("a", most, longest),
        Limit::bucket("a", most, 1, longest),
        Limit::bucket("a", most, most, longest),
    ] {
        for headroom in [Duration::ZERO, longest] {
            let budget = budget([limit.clone().headroom(headroom)]);
            assert!(take(&budget, most));
            budget.charge(&most.into()).unwrap();
            budget.report_used("a", None, most).unwrap();
            assert!(!take(&budget, most));
            budget.pause_for(longest);
            let waiter = tokio::time::timeout(ms(1_000), budget.acquire(most.into(), Normal));
            assert!(waiter.await.is_err());
            assert_eq!(used(&budget), [most]);
        }
    }
}

#[test]
fn a_cost_is_small_and_a_wait_can_cross_threads() {
    fn movable(_: impl Send + Sync + Unpin + 'static) {}
    movable(Budget::unlimited().acquire(Cost::free(), Normal));
    assert!(size_of::<Cost>() <= 16);
}
