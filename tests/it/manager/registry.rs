//! Naming, finding, listing, removing and placing children.

use std::{collections::HashMap, thread};

use actix_tether::{
    manager::{ChildKind, CreateError},
    testkit::Fault,
    ws,
};

use super::*;

#[test]
fn a_child_lives_under_its_name_until_it_is_removed() {
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        let named = || config(&venue).name("btc");
        manager
            .connection(named())
            .await
            .unwrap()
            .connect()
            .await
            .unwrap();
        manager.connection(config(&venue)).await.unwrap();
        assert!(matches!(
            manager.connection(named()).await,
            Err(CreateError::NameTaken { .. })
        ));
        let listed: Vec<_> = manager
            .children()
            .into_iter()
            .map(|it| (it.name, it.kind))
            .collect();
        assert_eq!(listed[0], ("btc".to_owned(), ChildKind::Connection));
        assert_eq!((listed.len(), manager.connections().len()), (2, 2));
        assert!(manager.find_host("btc").is_none());

        sleep(secs(60)).await;
        let feed = manager.find_connection("btc").unwrap();
        assert_eq!(feed.state(), State::Working);
        assert!(manager.remove("btc", secs(5)).await);
        assert!(!manager.remove("btc", secs(5)).await);
        assert_eq!(venue.record().closes().len(), 1);
        assert!(matches!(feed.connect().await, Err(Stopped::ShutDown)));
        manager.connection(named()).await.unwrap();
    });
}

#[test]
fn every_subscriber_hears_of_a_childs_errors() {
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        venue.inject(Fault::RefuseUpgrade(503), millis(1));
        let inboxes = [(); 2].map(|()| {
            let (recipient, inbox) = mailbox();
            manager.subscribe(recipient);
            inbox
        });
        let feed = manager
            .connection(config(&venue).name("btc"))
            .await
            .unwrap();
        feed.connect().await.unwrap();
        for mut inbox in inboxes {
            let Some(Report::Error { child, error, .. }) = inbox.next().await else {
                panic!("no report");
            };
            let status = error
                .downcast_ref::<ws::Error>()
                .unwrap()
                .rejection()
                .unwrap()
                .status();
            assert_eq!((&*child, status.as_u16()), ("btc", 503));
        }
    });
}

#[test]
fn children_are_spread_evenly_over_arbiters_and_their_last_events_arrive() {
    on_loopback(async {
        let venue = Venue::start();
        let manager = Manager::builder()
            .threads(2)
            .arbiter(actix::Arbiter::current())
            .build()
            .unwrap();
        let (seen, mut threads) = futures::channel::mpsc::unbounded();
        let mut inboxes = Vec::new();
        for _ in 0..6 {
            let seen = seen.clone();
            let feed = manager.connection(config(&venue).before_attempt(move |attempt| {
                seen.unbounded_send(thread::current().id()).unwrap();
                async { Ok(attempt) }
            }));
            let (feed, (recipient, inbox)) = (feed.await.unwrap(), mailbox());
            feed.subscribe(recipient);
            inboxes.push(inbox);
            feed.connect().await.unwrap();
        }
        let mut counts = HashMap::<_, u32>::new();
        for _ in 0..6 {
            *counts.entry(threads.next().await.unwrap()).or_default() += 1;
        }
        assert_eq!(counts.into_values().collect::<Vec<_>>(), [2, 2, 2]);
        assert!(manager.shutdown(secs(60)).await.is_clean());
        for mut inbox in inboxes {
            assert_eq!(
                take(&mut inbox, 9).await[2..],
                ["closed 1000 by Client", "stopped ShutDown"]
            );
        }
    });
}
