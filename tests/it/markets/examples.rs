//! The `market` and `order_book` examples behave as scripts expect.

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::*;
use crate::testkit::examples::{GUARD, example, run};

#[actix::test]
async fn with_no_arguments_market_goes_through_a_lost_update() {
    let (code, stdout, stderr) = run("market", &[]).await;
    assert_eq!(code, 0, "{stderr}");
    let (before, after) = stdout
        .split_once("stale: okx BTC-USDT: a message was lost\n")
        .unwrap();
    assert!(before.contains(" bids ") && after.contains(" bids "));
}

#[actix::test]
async fn market_prints_true_books_stales_and_trades_as_json_until_it_is_interrupted() {
    let market = Market::builder(Format::BinanceUsdm).symbols([X]).build();
    let (ws, http) = (market.venue().ws_url(""), market.venue().http_url("/"));
    let args = [
        "binance-usdm",
        X,
        "--trades",
        "--json",
        "--levels",
        "3",
        "--ws",
        &ws,
        "--http",
        &http,
    ];
    let mut child = example("market", &args).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    market.walk(millis(10));
    for wanted in ["book", "trade", "stale", "book"] {
        if wanted == "stale" {
            market.inject(X, FeedFault::LoseUpdate);
        }
        loop {
            let line = timeout(GUARD, lines.next_line())
                .await
                .unwrap()
                .unwrap()
                .unwrap();
            let event: Value = serde_json::from_str(&line).unwrap();
            assert_eq!(event["symbol"], X);
            if event["event"] == "book" {
                let side =
                    |key: &str| serde_json::from_value::<Vec<Level>>(event[key].clone()).unwrap();
                assert!(market.had(X, 3, &side("bids"), &side("asks")), "{line}");
            } else if event["event"] == "trade" {
                let truth = market
                    .trades(X)
                    .into_iter()
                    .find(|it| event["id"] == it.id())
                    .unwrap();
                let text = |key: &str| event[key].as_str().unwrap();
                assert_eq!(text("side"), truth.taker().to_string());
                let (price, size) = (truth.price(), truth.size());
                assert_eq!(level(text("price"), text("size")), Level { price, size });
            }
            if event["event"] == wanted {
                break;
            }
        }
    }
    if cfg!(unix) {
        let interrupt = format!("kill -INT {}", child.id().unwrap());
        let killer = tokio::process::Command::new("sh")
            .args(["-c", &interrupt])
            .status();
        assert!(killer.await.unwrap().success());
        while timeout(GUARD, lines.next_line())
            .await
            .unwrap()
            .unwrap()
            .is_some()
        {}
        assert_eq!(child.wait().await.unwrap().code(), Some(0));
    }
}

#[actix::test]
async fn market_exits_1_if_no_market_can_be_had_and_2_on_bad_usage() {
    let market = Market::builder(Format::Kraken).symbols([X]).build();
    let ws = market.venue().ws_url("");
    let (code, stdout, stderr) = run("market", &["kraken", "NOPE", "--ws", &ws]).await;
    assert_eq!(code, 1);
    assert!(
        stdout.starts_with("stale: kraken NOPE") && stderr.contains("not supported"),
        "{stderr}"
    );
    // The venue has no such path, so the connection gives up.
    assert_eq!(run("market", &["okx", X, "--ws", &ws]).await.0, 1);

    let bad: [&[&str]; 6] = [
        &["kraken"],
        &["nowhere", X],
        &["kraken", X, "--levels", "0"],
        &["kraken", X, "--depth", "5000"],
        &["kraken", X, "--for", "soon"],
        &["kraken", X, "--http", "ftp://127.0.0.1"],
    ];
    for args in bad {
        assert_eq!(
            run("market", &[args, &["--ws", &ws]].concat()).await.0,
            2,
            "{args:?}"
        );
    }
}

#[actix::test]
async fn order_book_adds_a_venue_and_heals_its_lost_update() {
    let (code, stdout, stderr) = run("order_book", &[]).await;
    assert_eq!(code, 0, "{stderr}");
    assert!(
        stdout.ends_with("all 100 books equal the exchange's (stale: 1)\n"),
        "{stdout}"
    );
}
