//! Ending a manager: on request, by dropping its handles, or with its system.

use actix_tether::{limit::Budget, manager::CreateError};

use super::*;

#[test]
fn shutdown_sends_what_fits_its_deadline_and_answers_the_rest() {
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        let paced = config(&venue).budget(Budget::rolling(1, secs(1)).unwrap());
        let feed = manager.connection(paced.control_cost(0)).await.unwrap();
        feed.connect().await.unwrap();
        let receipts: Vec<_> = (0..20)
            .map(|n| feed.submit(n.to_string()).unwrap())
            .collect();
        let start = Instant::now();
        assert!(manager.shutdown(secs(10)).await.is_clean());
        assert_elapsed(start, secs(8));

        let results = futures::future::join_all(receipts).await;
        assert!(results[..8].iter().all(Result::is_ok));
        assert!(
            results[8..]
                .iter()
                .all(|it| it.as_ref().is_err_and(|it| !it.may_have_been_sent()))
        );
        assert_eq!(
            (venue.record().texts().len(), venue.record().closes().len()),
            (8, 1)
        );
        assert!(matches!(
            manager.connection(config(&venue)).await,
            Err(CreateError::ShuttingDown)
        ));
    });
}

#[test]
fn a_child_that_misses_the_deadline_is_dropped_and_named() {
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        let feed = manager
            .connection(config(&venue).name("slow"))
            .await
            .unwrap();
        let mut events = feed.events();
        feed.connect().await.unwrap();
        venue.accept().await.ignore_close();
        let start = Instant::now();
        let summary = manager.shutdown(millis(500)).await;
        assert_elapsed(start, millis(510));
        assert_eq!(summary.cut_short().collect::<Vec<_>>(), ["slow"]);
        assert_eq!(
            take(&mut events, 9).await[2..],
            ["closed 1006 by Client", "stopped ShutDown"]
        );
    });
}

#[test]
fn dropping_the_last_handle_of_any_kind_shuts_everything_down() {
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        let feed = manager.connection(config(&venue)).await.unwrap();
        let (mut events, detached, addr) = (feed.events(), feed.detached(), manager.addr());
        feed.connect().await.unwrap();
        drop(manager);
        sleep(secs(60)).await;
        assert_eq!(detached.state(), State::Working);

        drop(feed);
        assert_eq!(
            take(&mut events, 9).await[2..],
            ["closed 1000 by Client", "stopped ShutDown"]
        );
        settle().await;
        assert_eq!(venue.open_links(), 0);
        assert!(!addr.connected() && !detached.addr().connected());
    });
}

#[test]
fn a_system_that_ends_abruptly_still_gives_every_result() {
    let (receipt, mut events, feed) = simulate(1, async {
        let venue = Venue::start();
        let feed = Manager::start().connection(config(&venue)).await.unwrap();
        feed.connect().await.unwrap();
        (feed.submit("order").unwrap(), feed.events(), feed)
    });
    futures::executor::block_on(async {
        assert!(!receipt.await.unwrap_err().may_have_been_sent());
        assert_eq!(take(&mut events, 9).await, ["stopped ShutDown"]);
        assert!(matches!(feed.connect().await, Err(Stopped::ShutDown)));
    });
}
