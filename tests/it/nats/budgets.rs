use actix_tether::{
    limit::{Budget, Cost, Limit, Priority},
    nats::ErrorKind,
};
use tokio::time::{Instant, timeout};

use super::*;
use crate::support::{on_loopback, secs};

async fn pair(server: &Server, limit: Limit) -> [Budget; 2] {
    let broker = server.broker();
    let open = || broker.budget("account", [limit.clone()]);
    [open().await.unwrap(), open().await.unwrap()]
}

async fn spend(budget: &Budget, cost: impl Into<Cost>) {
    budget
        .acquire(cost.into(), Priority::Normal)
        .await
        .unwrap()
        .spend();
}

async fn is_refused(budget: &Budget, cost: impl Into<Cost>) -> bool {
    timeout(millis(500), spend(budget, cost)).await.is_err()
}

fn try_one(budget: &Budget) -> bool {
    budget
        .try_acquire(&Cost::default(), Priority::Normal)
        .unwrap()
        .is_some()
}

#[test]
#[ignore = "needs nats-server"]
fn every_kind_of_limit_is_shared_to_the_last_unit_and_a_slice_is_ready_beforehand() {
    on_loopback(async {
        let year = secs(365 * 86_400);
        for limit in [
            Limit::rolling("a", 100, year),
            Limit::aligned("a", 100, year),
            Limit::bucket("a", 100, 1, year),
        ] {
            let server = Server::start("").await;
            let [one, two] = pair(&server, limit).await;
            assert!(try_one(&two));
            spend(&one, 97).await;
            spend(&two, 3).await;
            assert!(is_refused(&one, 1).await && is_refused(&two, 1).await);
        }
    });
}

#[test]
#[ignore = "needs nats-server"]
fn keys_are_shared_one_by_one_and_never_stored() {
    on_loopback(async {
        let server = Server::start("").await;
        let [one, two] = pair(&server, Limit::rolling("a", 4, secs(600)).per_key()).await;
        spend(&one, Cost::weight(4).key("hunter2")).await;
        spend(&two, Cost::weight(4).key("other")).await;
        assert!(is_refused(&two, Cost::weight(1).key("hunter2")).await);
        let bucket = server
            .jetstream()
            .await
            .get_key_value("tether")
            .await
            .unwrap();
        let table = bucket.get("budget.account").await.unwrap().unwrap();
        assert!(!str::from_utf8(&table).unwrap().contains("hunter2"));
    });
}

#[test]
#[ignore = "needs nats-server"]
fn a_heavy_request_gets_its_turn_beside_a_process_that_never_rests() {
    on_loopback(async {
        let server = Server::start("").await;
        let limit = Limit::rolling("a", 10, millis(200)).reserve_for_control(1);
        let [busy, heavy] = pair(&server, limit).await;
        spend(&busy, 5).await;
        let rest = async {
            loop {
                spend(&busy, 1).await;
            }
        };
        let start = Instant::now();
        tokio::select! {
            () = rest => {}
            () = async { spend(&heavy, 9).await; spend(&heavy, 9).await } => {}
        }
        assert!(start.elapsed() >= millis(400));
    });
}

#[test]
#[ignore = "needs nats-server"]
fn a_wait_reaches_every_process_even_one_that_starts_later() {
    on_loopback(async {
        let (server, limit) = (Server::start("").await, Limit::rolling("a", 100, secs(1)));
        let [one, two] = pair(&server, limit.clone()).await;
        one.pause_for(secs(600));
        until(|| two.paused_until().is_some()).await;
        let late = server.broker().budget("account", [limit]).await.unwrap();
        for budget in [two, late] {
            let later = budget.paused_until().unwrap() - one.paused_until().unwrap();
            assert!(later > millis(0) && later < secs(5), "{later:?}");
            assert!(!try_one(&budget));
        }
    });
}

#[test]
#[ignore = "needs nats-server"]
fn a_servers_figure_does_not_count_the_other_processes_twice() {
    on_loopback(async {
        let (server, limit) = (Server::start("").await, Limit::rolling("a", 100, secs(600)));
        let one = server
            .broker()
            .budget("account", [limit.clone()])
            .await
            .unwrap();
        spend(&one, 60).await;
        drop(one);
        let bucket = server
            .jetstream()
            .await
            .get_key_value("tether")
            .await
            .unwrap();
        let mut tables = bucket.watch_with_history("budget.account").await.unwrap();
        while !str::from_utf8(&tables.next().await.unwrap().unwrap().value)
            .unwrap()
            .contains(r#""share":60,"#)
        {}
        let two = server.broker().budget("account", [limit]).await.unwrap();
        two.report_used("a", None, 70).unwrap();
        spend(&two, 30).await;
        assert!(is_refused(&two, 1).await);
    });
}

#[test]
#[ignore = "needs nats-server"]
fn without_the_broker_it_fails_closed_and_the_count_survives_the_loss_of_the_bucket() {
    on_loopback(async {
        let mut server = Server::start("").await;
        let [one, two] = pair(&server, Limit::rolling("a", 100, secs(600))).await;
        spend(&one, 60).await;
        until(|| try_one(&two)).await;
        server.kill();
        until(|| !try_one(&two)).await;
        assert!(is_refused(&two, 1).await);
        fs::remove_dir_all(server.folder.path().join("store")).unwrap();
        server.restart().await;
        spend(&two, 40).await;
        assert!(is_refused(&two, 1).await && is_refused(&one, 1).await);
    });
}

#[test]
#[ignore = "needs nats-server"]
fn other_limits_under_the_same_name_are_refused() {
    on_loopback(async {
        let server = Server::start("").await;
        let _held = pair(&server, Limit::rolling("a", 10, secs(600))).await;
        let broker = server.broker();
        let error = broker
            .budget("account", [Limit::rolling("a", 11, secs(600))])
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Conflict, "{error}");
    });
}
