//! The three forms, filters, late subscribers and leaving.

use actix_tether::{manager::Report, ws::Delivery};

use super::*;

#[test]
fn all_three_forms_get_the_same_messages_in_order() {
    on_loopback(async {
        let venue = Venue::start();
        let (feed, mut events, session) = open(&venue, config(&venue)).await;
        let (recipient, mut inbox) = mailbox();
        feed.subscribe(recipient);
        let mut batches = feed.batches();
        let texts: Vec<_> = (0..5000).map(|n| format!("{n:é<60}")).collect();
        texts.iter().for_each(|text| session.send(text.as_str()));

        assert_eq!(take(&mut events, 5000).await, texts);
        assert_eq!(take(&mut inbox, 5002).await[2..], texts);
        let mut batched = Vec::new();
        while batched.len() < 5000 {
            if let Delivery::Messages(batch) = batches.next().await.unwrap() {
                batched.extend(batch.texts().map(String::from));
            }
        }
        assert_eq!(batched, texts);
    });
}

#[test]
fn one_read_is_one_batch_and_a_message_knows_its_epoch_time_and_json() {
    simulate(1, async {
        let venue = Venue::start();
        let (feed, _, session) = open(&venue, config(&venue)).await;
        let mut batches = feed.batches().skip(2);
        sleep(secs(3)).await;
        let sent = Instant::now();
        session.send_raw(&b"\x81\x05[\"a\"]\x81\x00\x81\x01b"[..]);
        let Some(Delivery::Messages(batch)) = batches.next().await else {
            panic!("no batch");
        };
        assert_eq!(batch.texts().collect::<Vec<_>>(), [r#"["a"]"#, "", "b"]);
        let first = batch.messages().next().unwrap();
        assert_eq!((first.epoch(), first.received_at()), (1, sent));
        assert_eq!(first.json::<[&str; 1]>().unwrap(), ["a"]);
        assert!(first.json::<u8>().is_err());
    });
}

#[test]
fn a_late_subscriber_first_learns_where_the_connection_stands() {
    simulate(1, async {
        let venue = Venue::start();
        let manager = Manager::start();
        let feed = manager.connection(config(&venue)).await.unwrap();
        let standing = async || {
            let mut events = feed.events();
            settle().await;
            queued(&mut events).iter().map(brief).collect::<Vec<_>>()
        };
        assert_eq!(standing().await, [""; 0]);
        feed.connect().await.unwrap();
        assert_eq!(standing().await, ["open 1", "ready 1"]);
        venue.reset();
        settle().await;
        assert_eq!(standing().await, ["reconnecting 1"]);
        feed.disconnect().await;
        assert_eq!(standing().await, ["stopped Requested"]);
        manager.shutdown(secs(1)).await;
        assert_eq!(take(&mut feed.events(), 9).await, ["stopped ShutDown"]);
        let (recipient, mut inbox) = mailbox();
        feed.subscribe(recipient);
        assert_eq!(take(&mut inbox, 9).await, ["stopped ShutDown"]);
    });
}

#[test]
fn a_panicking_filter_costs_only_its_own_subscriber() {
    simulate(1, async {
        let (venue, manager) = (Venue::start(), Manager::start());
        let (recipient, mut reports) = mailbox();
        manager.subscribe(recipient);
        let feed = manager.connection(config(&venue)).await.unwrap();
        let number = |message: &ws::Message| message.json::<u32>().unwrap();
        let mut even = feed
            .subscriber()
            .filter(move |it| number(it) % 2 == 0)
            .events();
        let mut all = feed.events();
        feed.connect();
        let session = venue.accept().await;
        for text in ["1", "2", "x", "4"] {
            session.send(text);
            settle().await;
        }
        assert_eq!(
            take(&mut even, 9).await,
            ["open 1", "ready 1", "2", "evicted Panicked"]
        );
        assert_eq!(take(&mut all, 6).await[2..], ["1", "2", "x", "4"]);
        assert!(matches!(reports.next().await, Some(Report::Error { .. })));
        assert_eq!(manager.children()[0].restarts, 0);
    });
}

#[test]
fn a_subscriber_that_leaves_in_any_way_stops_holding_the_feed_back() {
    struct Quitter;

    impl actix::Actor for Quitter {
        type Context = actix::Context<Self>;
    }

    impl actix::Handler<Event> for Quitter {
        type Result = ();

        fn handle(&mut self, _: Event, ctx: &mut Self::Context) {
            actix::ActorContext::stop(ctx);
        }
    }

    simulate(1, async {
        let venue = Venue::start();
        let (feed, mut events, session) = open(&venue, config(&venue)).await;
        let stalled = feed.subscriber().max_queued_bytes(1).events();
        feed.subscriber()
            .max_queued_bytes(1)
            .recipient(actix::Actor::start(Quitter).recipient());
        let (recipient, inbox) = mailbox();
        let subscription = feed.subscribe(recipient);
        session.send("a");
        settle().await;
        assert!(feed.stats().stalled);

        subscription.unsubscribe();
        drop(stalled);
        session.send("b");
        assert_eq!(take(&mut events, 2).await, ["a", "b"]);
        let heard: Vec<_> = inbox.map(|event| brief(&event)).collect().await;
        assert!(!heard.contains(&"b".to_owned()));
    });
}
