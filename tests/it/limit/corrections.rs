//! What the server tells us afterwards: its count, the true cost, or to wait.

use actix_tether::limit::{
    Budget, Cost, Estimate, Limit,
    Priority::{Control, High, Normal},
};
use tokio::time::{Instant, advance};
use tokio_test::{assert_pending, assert_ready_ok, task};

use super::{aligned, budget, enqueue, ms, rolling, take, used, wait};

fn estimate(budget: &Budget, weight: u32) -> Estimate {
    let grant = budget.try_acquire(&weight.into(), Normal).unwrap();
    grant.unwrap().spend_estimate()
}

#[tokio::test(start_paused = true)]
async fn the_servers_figure_raises_our_count_and_never_lowers_it() {
    for (limit, expected) in [
        (rolling("a", 10, 1_000), 1_000),
        (aligned("a", 10, 1_000, 300).headroom(ms(0)), 700),
        (Limit::bucket("a", 10, 1, ms(100)).headroom(ms(0)), 400),
    ] {
        let budget = budget([limit]);
        assert!(take(&budget, 2));
        budget.report_used("a", None, 1).unwrap();
        assert_eq!(used(&budget), [2]);
        budget.report_used("a", None, 7).unwrap();
        budget.report_used("a", None, 7).unwrap();
        assert_eq!(used(&budget), [7]);
        budget.report_remaining("a", None, 1).unwrap();
        assert_eq!(wait(&budget, 5, Normal).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_figure_for_one_key_leaves_the_others_alone() {
    let budget = budget([rolling("a", 10, 1_000).per_key()]);
    budget.report_remaining("a", Some("x"), 0).unwrap();
    assert!(!take(&budget, Cost::default().key("x")));
    assert!(take(&budget, Cost::weight(10).key("y")));
}

#[tokio::test(start_paused = true)]
async fn a_late_figure_from_the_last_window_does_not_close_the_new_one() {
    let budget = budget([aligned("a", 10, 60_000, 60_200)]);
    budget.report_used("a", None, 10).unwrap();
    assert!(wait(&budget, 10, Normal).await <= 1_000);
}

#[tokio::test(start_paused = true)]
async fn settling_below_the_estimate_lets_a_waiter_in() {
    for limit in [
        rolling("a", 10, 1_000),
        Limit::bucket("a", 10, 1, ms(1_000)).headroom(ms(0)),
    ] {
        let budget = budget([limit]);
        let order = estimate(&budget, 10);
        let waiter = enqueue(&budget, 6, Normal).await;
        advance(ms(30)).await;
        order.settle(&Cost::weight(3)).unwrap();
        assert_eq!(waiter.await.unwrap(), 30);
        assert!(!take(&budget, 2));
    }
}

#[tokio::test(start_paused = true)]
async fn settling_late_does_not_refund_someone_elses_weight() {
    for limit in [
        rolling("a", 10, 1_000),
        Limit::bucket("a", 10, 10, ms(1_000)),
    ] {
        let budget = budget([limit]);
        let order = estimate(&budget, 10);
        advance(ms(2_000)).await;
        assert!(take(&budget, 10));
        order.settle(&Cost::free()).unwrap();
        assert_eq!(used(&budget), [10]);
    }
}

#[tokio::test(start_paused = true)]
async fn weight_learnt_afterwards_counts_even_past_the_capacity() {
    let budget = budget([Limit::bucket("a", 10, 1, ms(100)).headroom(ms(0))]);
    estimate(&budget, 1).settle(&Cost::weight(12)).unwrap();
    budget.charge(&Cost::weight(3)).unwrap();
    assert_eq!(used(&budget), [15]);
    assert_eq!(wait(&budget, 1, Normal).await, 600);
}

#[tokio::test(start_paused = true)]
async fn a_pause_holds_back_all_but_control_and_only_grows() {
    for budget in [Budget::unlimited(), budget([rolling("a", 9, 10)])] {
        let end = Instant::now() + ms(800);
        budget.pause_for(ms(500));
        let waiter = enqueue(&budget, Cost::free(), High).await;
        budget.pause_for(ms(800));
        budget.pause_for(ms(100));
        assert_eq!(budget.paused_until(), Some(end));
        assert_eq!(budget.status().paused_for, Some(ms(800)));
        assert!(!take(&budget, 1));
        assert_eq!(wait(&budget, 1, Control).await, 0);
        assert_eq!(waiter.await.unwrap(), 800);
        assert_eq!(budget.paused_until(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_catches_a_waiter_that_was_about_to_wake() {
    let budget = budget([rolling("a", 1, 100)]);
    let grant = budget.try_acquire(&1.into(), Normal).unwrap();
    let mut waiter = task::spawn(budget.acquire(1.into(), Normal));
    assert_pending!(waiter.poll());
    drop(grant);
    assert!(waiter.is_woken());
    budget.pause_for(ms(50));
    assert_pending!(waiter.poll());
    assert_eq!(used(&budget), [0]);
    advance(ms(50)).await;
    assert_ready_ok!(waiter.poll()).spend();
}
