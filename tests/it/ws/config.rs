//! Settings that cannot work are refused, by name.

use std::time::Duration;

use actix_tether::{
    limit::{Backoff, Budget},
    manager::CreateError,
};

use super::*;

fn base() -> Config {
    Config::new("ws://127.0.0.1:1/").unwrap()
}

#[test]
fn text_that_would_be_read_as_more_than_text_is_refused() {
    let cases = [
        (Config::new("https://example.com"), "url"),
        (base().fallback("example.com"), "url"),
        (base().header("X-Key", "a\r\nHost: evil"), "header"),
        (base().header("Sec-WebSocket-Key", "a"), "header"),
        (base().header("Content-Length", "5"), "header"),
        (base().user_agent("a\nb"), "header"),
        (base().cookie("a", "1; admin=1"), "cookie"),
        (base().cookie("a=b", "1"), "cookie"),
        (base().subprotocol("a, b"), "subprotocol"),
        (base().subprotocol(""), "subprotocol"),
    ];
    for (result, setting) in cases {
        assert_eq!(result.unwrap_err().setting(), setting);
    }
}

#[test]
fn an_impossible_value_is_named_at_creation() {
    simulate(1, async {
        let budget = Budget::rolling(5, secs(1)).unwrap();
        let cases = [
            (base().open_timeout(Duration::ZERO), "open_timeout"),
            (base().dead_after(Duration::ZERO), "dead_after"),
            (base().ping_after(secs(9)).dead_after(secs(9)), "dead_after"),
            (base().max_queued_messages(0), "max_queued_messages"),
            (base().max_message_size(usize::MAX), "max_message_size"),
            (base().close_code(1006), "close_code"),
            (base().backoff(Backoff::new(secs(2), secs(1))), "backoff"),
            (base().budget(budget).control_cost(6), "control_cost"),
        ];
        let manager = Manager::start();
        for (config, setting) in cases {
            let Err(CreateError::Config(error)) = manager.connection(config).await else {
                panic!("{setting} was accepted");
            };
            assert_eq!(error.setting(), setting);
        }
        assert_eq!(manager.children(), []);
    });
}

#[test]
fn the_largest_durations_and_counts_work() {
    simulate(1, async {
        let (venue, long) = (Venue::builder().echo().build(), Duration::MAX);
        let config = config(&venue)
            .open_timeout(long)
            .close_timeout(long)
            .healthy_after(long);
        let config = config
            .ping_after(long)
            .stale_after(long)
            .rotate_after(long)
            .overlap(long);
        let config = config
            .max_queued_bytes(usize::MAX)
            .max_queued_messages(usize::MAX);
        let manager = Manager::start();
        let feed = manager
            .connection(config.max_pending_calls(usize::MAX))
            .await
            .unwrap();
        let mut events = feed.subscriber().max_queued_bytes(usize::MAX).events();
        feed.connect().await.unwrap();
        feed.send(ws::Outgoing::new("hi").expires_in(long))
            .await
            .unwrap();
        assert_eq!(take(&mut events, 3).await, ["open 1", "ready 1", "hi"]);
        assert!(manager.shutdown(long).await.is_clean());
    });
}
