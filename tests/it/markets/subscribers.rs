//! What subscribers get, however slow, and how markets come and go.

use std::collections::BTreeMap;

use actix_tether::{manager::Background, testkit::Fault};

use super::*;
use crate::support::{mailbox, on_loopback};

fn leaves(rig: &Rig) -> usize {
    let texts = rig.market.venue().record().texts();
    let is_leave = |it: &&String| it.to_lowercase().contains("unsubscribe");
    texts.iter().filter(is_leave).count()
}

#[test]
fn a_slow_subscriber_gets_the_latest_book_or_the_stale_that_holds() {
    for_each(&[Format::Okx], async |rig| {
        let (mut slow, mut eager) = (rig.feed.book(X).events(), rig.following(X).await);
        rig.walk_for(secs(10)).await;
        let taken = queued(&mut slow);
        assert_eq!(taken.len(), 1);
        rig.assert_current(last_book(&taken), 10);
        assert!(queued(&mut eager).len() > 50);

        rig.walk_for(secs(1)).await;
        rig.market.venue().inject(Fault::Unreachable, secs(60));
        rig.market.venue().reset();
        sleep(secs(10)).await;
        let taken = queued(&mut slow);
        assert_eq!(
            (taken.len(), causes(&taken)),
            (1, vec![Cause::Disconnected])
        );
    });
}

#[test]
fn changes_keep_a_copy_equal_whatever_was_skipped() {
    for_each(&[Format::Deribit], async |rig| {
        let mut events = rig.feed.book(X).levels(7).events();
        rig.market.walk(millis(20));
        rig.market.inject_at_rate(FeedFault::LoseUpdate, 0.01);
        let (mut copy, mut stales) = (BTreeMap::new(), 0);
        for _ in 0..500 {
            let Event::Book(book) = next(&mut events).await else {
                (copy, stales) = (BTreeMap::new(), stales + 1);
                continue;
            };
            for (side, Level { price, size }) in book.changes() {
                let old = match size.is_zero() {
                    true => copy.remove(&(side == Side::Sell, price)),
                    false => copy.insert((side == Side::Sell, price), size),
                };
                assert_ne!(old.unwrap_or_default(), size, "that is no change");
            }
            let levels = book.bids().iter().rev().chain(book.asks());
            assert!(
                levels
                    .map(|it| (it.price, it.size))
                    .eq(copy.iter().map(|(k, v)| (k.1, *v)))
            );
            sleep(millis(fastrand::u64(0..3) * 60)).await;
        }
        assert!(stales > 0);
    });
}

#[test]
fn a_change_below_a_subscribers_levels_does_not_wake_it() {
    for_each(&[Format::Coinbase], async |rig| {
        let mut five = rig.following(X).await;
        let mut six = rig.feed.book(X).levels(6).events();
        next_book(&mut six).await;
        let sixth = Level {
            size: 123.into(),
            ..rig.market.book(X).asks()[5]
        };
        rig.market.update(X, &[], &[sixth]);
        assert!(
            next_book(&mut six)
                .await
                .changes()
                .eq([(Side::Sell, sixth)])
        );
        assert!(queued(&mut five).is_empty());
    });
}

#[test]
fn a_market_is_left_with_its_last_subscriber_and_can_come_back() {
    for_each(Format::ALL, async |rig| {
        let (first, second) = (rig.following(X).await, rig.following(X).await);
        let mut other = rig.following(Y).await;
        drop(first);
        sleep(secs(1)).await;
        assert_eq!(leaves(&rig), 0);
        drop(second);
        for pause in [1_000, 1, 0] {
            rig.market.step(X);
            sleep(millis(pause)).await;
            let mut again = rig.following(X).await;
            rig.walk_for(secs(1)).await;
            rig.assert_current(last_book(&queued(&mut again)), 5);
        }
        assert!(leaves(&rig) >= 2);
        assert_eq!(causes(&queued(&mut other)), []);
    });
}

#[test]
fn removing_a_market_ends_its_streams_and_an_unused_feed_leaves_no_child() {
    for_each(&[Format::BinanceUsdm], async |rig| {
        let (book, trades) = (rig.following(X).await, rig.feed.trades(X).events());
        rig.market.until_subscribed(2).await;
        let names = Vec::from_iter(
            rig.manager
                .connections()
                .iter()
                .map(|it| it.name().to_owned()),
        );
        assert_eq!(names, ["binance-usdm-1", "binance-usdm-2"]);
        assert!(!rig.feed.remove("another") && rig.feed.remove(X));
        for events in [book, trades] {
            assert_eq!(causes(&events.collect::<Vec<_>>().await), [Cause::Stopped]);
        }
        sleep(secs(20)).await;
        assert!(rig.manager.connections().is_empty());

        drop(rig.following(Y).await);
        drop(rig.feed);
        sleep(secs(20)).await;
        assert!(rig.manager.children().is_empty());
    });
}

#[test]
fn a_shutdown_ends_every_stream_with_a_stale() {
    for_each(&[Format::Kraken], async |rig| {
        let events = rig.following(X).await;
        rig.manager.shutdown(secs(5)).await;
        for events in [events, rig.feed.book(Y).events()] {
            let events: Vec<_> = events.collect().await;
            assert_eq!(causes(&events).last(), Some(&Cause::Stopped));
        }
    });
}

#[test]
fn a_connection_that_panics_is_stale_and_heals() {
    for_each(&[Format::BinanceSpot, Format::Okx], async |rig| {
        let mut events = rig.following(X).await;
        rig.manager.connections()[0].inject_panic();
        rig.walk_for(secs(10)).await;
        let events = queued(&mut events);
        assert_eq!(causes(&events), [Cause::Disconnected]);
        rig.assert_current(last_book(&events), 5);
    });
}

#[test]
fn an_actor_gets_the_events_until_it_is_unsubscribed() {
    for_each(&[Format::BybitSpot], async |rig| {
        let (recipient, mut mailbox) = mailbox();
        let subscription = rig.feed.book(X).recipient(recipient);
        rig.walk_for(secs(2)).await;
        let events: Vec<_> = std::iter::from_fn(|| mailbox.next().now_or_never()?).collect();
        assert!(events.len() > 10);
        rig.assert_current(last_book(&events), 10);

        subscription.unsubscribe();
        rig.walk_for(secs(2)).await;
        assert!(mailbox.next().now_or_never().flatten().is_none());
        assert_eq!(leaves(&rig), 1);
    });
}

#[test]
fn a_feed_works_under_plain_tokio() {
    on_loopback(async {
        let market = Market::builder(Format::BinanceSpot).symbols([X]).build();
        let config = config(Format::BinanceSpot, market.venue());
        market.walk(millis(10));
        let run = move || {
            let background = Background::start().unwrap();
            let start = Feed::start(background.manager(), config.clone());
            assert!(futures::executor::block_on(start).is_err());
            tokio::runtime::Runtime::new().unwrap().block_on(async {
                let manager = background.manager().clone();
                let task = tokio::spawn(async move {
                    let feed = Feed::start(&manager, config).await.unwrap();
                    next_book(&mut feed.book(X).events()).await
                });
                task.await.unwrap()
            })
        };
        let (sender, book) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || sender.send(run()));
        let book = book.await.unwrap();
        assert!(market.had(X, 10, book.bids(), book.asks()));
    });
}

#[test]
fn every_event_names_its_venue() {
    for_each(Format::ALL, async |rig| {
        let subscribers = [rig.feed.book(X), rig.feed.quotes(X), rig.feed.trades(X)];
        let mut streams = subscribers.map(|it| it.backlog(100_000).events());
        rig.walk_for(secs(10)).await;
        assert_eq!(rig.feed.whole_book(X).unwrap().venue(), rig.format.name());
        rig.feed.remove(X);
        for events in streams.iter_mut().map(queued) {
            assert!(events.len() > 1 && causes(&events) == [Cause::Stopped]);
            for event in events {
                assert_eq!((event.venue(), event.symbol()), (rig.format.name(), X));
            }
        }
    });
}

#[test]
fn a_notice_can_be_made_for_the_test_of_a_handler() {
    let notice = actix_tether::markets::Notice::new(X, Cause::Lost);
    assert_eq!((notice.cause(), notice.venue()), (Cause::Lost, ""));
    assert_eq!(notice.to_string(), "XUSD: a message was lost");
}

#[test]
fn every_change_to_the_connections_config_applies() {
    simulate(1, async {
        let market = Market::builder(Format::Kraken).symbols([X]).build();
        let header = |name| move |it: actix_tether::ws::Config| it.header(name, "1");
        let adjust = |it: Config| it.each_connection(header("a")).each_connection(header("b"));
        let rig = Rig::on(Format::Kraken, market, adjust).await;
        let _events = rig.following(X).await;
        let record = rig.market.venue().record();
        let upgrade = &record.upgrades()[0];
        assert_eq!(["a", "b"].map(|it| upgrade.header(it)), [Some("1"); 2]);

        let config = rig.market.config().each_connection(header("no name"));
        let error = Feed::start(&Manager::start(), config).await.unwrap_err();
        assert!(error.to_string().contains("header"), "{error}");
    });
}

#[test]
fn a_channel_that_the_venue_lacks_stops_its_subscriber() {
    use actix_tether::{
        ConfigError,
        markets::{self, Channel, Topic},
        ws,
    };

    struct Empty;

    impl markets::Venue for Empty {
        fn name(&self) -> &str {
            "empty"
        }

        fn ws_origin(&self) -> &str {
            "ws://127.0.0.1:9"
        }

        fn topic(&self, _: Channel, _: &str, _: usize) -> Option<Topic> {
            None
        }

        fn connection(&self, url: &str, _: usize) -> Result<ws::Config, ConfigError> {
            ws::Config::new(url)
        }
    }

    simulate(1, async {
        let feed = Feed::start(&Manager::start(), Empty).await.unwrap();
        let events: Vec<_> = feed.trades(X).events().collect().await;
        assert!(matches!(&events[..], [Event::Gap(it)] if it.cause() == Cause::Stopped));
    });
}
