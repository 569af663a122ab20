//! The REST presets. Signatures with no published vector are compared in `interop/markets.sh`.

use std::{cell::Cell, time::SystemTime};

use actix_tether::{
    http::{self, Method, Outcome},
    limit::{Cost, system_time},
    markets::{Keys, Venue as _},
    testkit::Reply,
};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::json;
use tokio::time::Instant;

use super::*;
use crate::support::chain;

async fn host(format: Format, venue: &Venue, keys: Option<Keys>, millis: u64) -> http::Host {
    let preset = config(format, venue).rest(keys).unwrap();
    let clock = move || SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
    Manager::start().host(preset.clock(clock)).await.unwrap()
}

fn agreeable() -> Venue {
    Venue::builder().on_request(|_| Reply::ok("{}")).build()
}

#[test]
fn binance_gives_the_published_signatures() {
    for (format, secret, query, time, signature) in [
        (
            Format::BinanceSpot,
            "NhqPtmdSJYdKjVHjA7PZj4Mge3R5YNiP1e3UZjInClVN65XAbvqqM6A7H5fATj0j",
            "symbol=LTCBTC&side=BUY&type=LIMIT&timeInForce=GTC&quantity=1&price=0.1&recvWindow=5000",
            1_499_827_319_559,
            "c8db56825ae71d6d79447849e617115f4a920fa2acdcab2b053c4b2838bd6b71",
        ),
        (
            Format::BinanceUsdm,
            "2b5eb11e18796d12d88f13dc27dbbd02c2cc51ff7059765ed9821957d82bb4d9",
            "symbol=BTCUSDT&side=BUY&type=LIMIT&quantity=1&price=9000&timeInForce=GTC&recvWindow=5000",
            1_591_702_613_943,
            "3c661234138461fcc7a7d8746c6558c9842d4e10870d2ecbedf7777cad694af9",
        ),
    ] {
        simulate(1, async {
            let venue = agreeable();
            let api = host(format, &venue, Some(Keys::new("key", secret)), time).await;
            api.post(format!("/order?{query}")).send().await.unwrap();
            api.post("/listenKey").unsigned().send().await.unwrap();
            let requests = venue.record().requests();
            let target = format!("/order?{query}&timestamp={time}&signature={signature}");
            assert_eq!(
                [requests[0].target(), requests[1].target()],
                [&target, "/listenKey"]
            );
            assert!(
                requests
                    .iter()
                    .all(|it| it.header("X-MBX-APIKEY") == Some("key"))
            );
        });
    }
}

#[test]
fn kraken_gives_the_published_signature_and_its_nonces_rise() {
    const SECRET: &str =
        "kQH5HW/8p1uGOVjbgWA7FunAmGO8lsSUXNsu3eow76sz84Q18fWxnyRzBHCd3pd5nE9qa99HAZtuZuj6F1huXg==";
    const SIGNATURE: &str =
        "4/dpxb3iT4tp/ZCVEwSnEsLxx0bqyhLpdfOpc6fn7OR8+UClSV5n9E6aSS8MPtnRfp32bAb0nmbRn6H8ndwLUQ==";
    simulate(1, async {
        let (venue, keys) = (agreeable(), Some(Keys::new("key", SECRET)));
        let api = host(Format::Kraken, &venue, keys, 1_616_492_376_594).await;
        let form = "ordertype=limit&pair=XBTUSD&price=37500&type=buy&volume=1.25";
        for body in [form, "", "{}", r#"{"a":1}"#] {
            api.post("/0/private/AddOrder")
                .body(body)
                .send()
                .await
                .unwrap();
        }
        api.get("/0/public/Time").send().await.unwrap();
        let requests = venue.record().requests();
        assert_eq!(requests[0].header("API-Sign"), Some(SIGNATURE));
        let bodies = [
            "nonce=1616492376595",
            r#"{"nonce":1616492376596}"#,
            r#"{"nonce":1616492376597,"a":1}"#,
            "",
        ];
        assert_eq!(
            Vec::from_iter(requests[1..].iter().map(|it| it.body())),
            bodies
        );
        assert_eq!(requests[4].header("API-Key"), None);
    });
}

#[test]
fn error_codes_in_bodies_decide_the_outcome_and_no_order_goes_twice() {
    use {Format::*, Outcome::*};
    let okx = |code: &str| json!({ "code": code, "data": [] });
    let kraken = |error: &str| json!({ "error": [error] });
    let deribit = |code: u32| json!({ "error": { "code": code, "message": "" } });
    // The outcome of an order, and whether the host pauses and a read is tried again.
    #[rustfmt::skip]
    let cases = [
        (BinanceSpot, 400, json!({ "code": -1007, "msg": "" }), Some(Unknown), false, true),
        (BinanceSpot, 400, json!({ "code": -2010, "msg": "" }), Some(Answered), false, false),
        (BinanceUsdm, 418, json!({ "code": -1003, "msg": "" }), Some(Answered), true, false),
        (BybitSpot, 200, json!({ "retCode": 0 }), None, false, false),
        (BybitSpot, 200, json!({ "retCode": 10001 }), Some(Answered), false, false),
        (BybitSpot, 200, json!({ "retCode": 10006 }), Some(Answered), true, true),
        (BybitSpot, 200, json!({ "retCode": 10016 }), Some(Unknown), false, true),
        (BybitSpot, 200, json!({ "retCode": 170005 }), Some(Answered), true, true),
        (BybitSpot, 200, json!({ "retCode": 170032 }), Some(Unknown), false, true),
        (BybitSpot, 200, json!({ "retCode": 170310 }), Some(Unknown), false, true),
        (BybitLinear, 403, json!("access too frequent"), Some(Answered), true, false),
        (Okx, 200, okx("2"), None, false, false),
        (Okx, 200, okx("50011"), Some(Answered), true, true),
        (Okx, 400, okx("50004"), Some(Unknown), false, true),
        (Okx, 200, json!({ "code": "1", "data": [{ "sCode": "51149" }] }), Some(Unknown), false, true),
        (Okx, 200, json!({ "code": "1", "data": [{ "sCode": "51008" }] }), Some(Answered), false, false),
        (Kraken, 200, kraken("WGeneral:Note"), None, false, false),
        (Kraken, 200, kraken("EOrder:Insufficient funds"), Some(Answered), false, false),
        (Kraken, 200, kraken("EAPI:Rate limit exceeded"), Some(Answered), true, true),
        (Kraken, 200, kraken("EService:Unavailable"), Some(Unknown), false, true),
        (Coinbase, 200, json!({ "success": false }), Some(Answered), false, false),
        (Deribit, 400, deribit(10028), Some(Answered), true, false),
        (Deribit, 400, deribit(13028), Some(Unknown), false, false),
        (Deribit, 400, deribit(13888), Some(Unknown), false, false),
    ];
    for (format, status, body, outcome, pauses, is_read_again) in cases {
        for method in [Method::POST, Method::DELETE, Method::GET] {
            let (case, body) = (format!("{format:?} {method} {body}"), body.to_string());
            simulate(1, async {
                let reply = move |_: &_| Reply::status(status).body(body.clone());
                let venue = Venue::builder().on_request(reply).build();
                let api = host(format, &venue, None, 0).await;
                let result = api.request(method.clone(), "/order").send().await;
                let sent = venue.record().requests().len();
                if method == Method::GET {
                    return assert_eq!(sent > 1, is_read_again, "{case}");
                }
                assert_eq!(
                    (result.err().map(|it| it.outcome()), sent),
                    (outcome, 1),
                    "{case}"
                );
                assert_eq!(api.budget().paused_until().is_some(), pauses, "{case}");
            });
        }
    }
}

#[test]
fn binances_count_of_the_weight_holds_back_the_feed_and_the_host_alike() {
    simulate(1, async {
        let used = Cell::new(6_000);
        let reply = move |_: &_| Reply::ok("{}").header("X-MBX-USED-WEIGHT-1M", used.replace(1));
        let venue = Venue::builder().on_request(reply).build();
        let (manager, config) = (Manager::start(), config(Format::BinanceSpot, &venue));
        let [first, second] = [config.clone(), config].map(|it| it.rest(None).unwrap());
        let (first, second) = (
            manager.host(first).await.unwrap(),
            manager.host(second).await.unwrap(),
        );
        first.get("/").send().await.unwrap();
        let order = Cost::weight(1).and("orders", 1).and("orders_long", 1);
        let grant = second.budget().try_acquire(&order, Default::default());
        assert!(grant.unwrap().is_none());
    });
}

#[test]
fn krakens_counter_paces_a_burst() {
    simulate(1, async {
        let (venue, started) = (agreeable(), Instant::now());
        let api = host(Format::Kraken, &venue, None, 0).await;
        for _ in 0..20 {
            api.get("/").send().await.unwrap();
        }
        assert!((secs(15)..secs(18)).contains(&started.elapsed()));
    });
}

#[test]
fn krakens_throttle_ends_at_the_time_that_it_names() {
    simulate(1, async {
        tokio::time::sleep(Duration::from_secs(3600)).await;
        let venue = Venue::builder().on_request(|request| match request.number() {
            1 => {
                let now = system_time(Instant::now()).duration_since(SystemTime::UNIX_EPOCH);
                let error = format!("EService: Throttled: {}", now.unwrap().as_secs() + 30);
                Reply::ok(json!({ "error": [error] }).to_string())
            }
            _ => Reply::ok("{}"),
        });
        let venue = venue.build();
        let (api, began) = (host(Format::Kraken, &venue, None, 0).await, Instant::now());
        api.post("/order").send().await.unwrap_err();
        api.post("/order").send().await.unwrap();
        let waited = began.elapsed().as_secs();
        assert!((20..=31).contains(&waited), "{waited}");
    });
}

#[test]
fn keys_are_never_shown_and_bad_ones_are_named() {
    simulate(1, async {
        let secret = STANDARD.encode([7; 32]);
        let keys = Keys::new("hidden-key", &secret).passphrase("hidden-phrase\n");
        assert_eq!(keys.expose_passphrase(), Some("hidden-phrase"));
        let venue = Venue::builder().on_request(|_| Reply::status(401)).build();
        for &format in Format::ALL {
            let preset = config(format, &venue).rest(Some(keys.clone())).unwrap();
            let mut shown = format!("{keys:?} {preset:?}");
            let api = Manager::start().host(preset).await.unwrap();
            let path = if format == Format::Kraken {
                "/0/private/x"
            } else {
                "/api/v2/private/x"
            };
            let error = api.post(path).send().await.unwrap_err();
            shown += &format!("{api:?} {error:?} {}", chain(&error));
            assert!(
                !shown.contains("hidden") && !shown.contains(&secret),
                "{shown}"
            );

            let pem = "-----BEGIN PRIVATE KEY-----\nhidden\n-----END PRIVATE KEY-----";
            for (key, secret) in [("a\r\nb", &*secret), ("key", ""), ("key", pem)] {
                let error =
                    config(format, &venue).rest(Some(Keys::new(key, secret).passphrase("p")));
                let error = error.unwrap_err();
                assert!(error.setting() == "keys" && !chain(&error).contains("hidden"));
            }
        }
    });
    let bare = || Some(Keys::new("key", "not base64"));
    let errors = [
        Okx::new().rest(bare()),
        Kraken::new().rest(bare()),
        Coinbase::new().rest(bare()),
    ];
    for (error, word) in errors.into_iter().zip(["passphrase", "base64", "Ed25519"]) {
        assert!(error.unwrap_err().to_string().contains(word));
    }
}

#[test]
fn okxs_demo_is_named_in_each_request() {
    simulate(1, async {
        let venue = agreeable();
        let preset = Okx::new()
            .testnet()
            .host(&venue.http_url(""), None)
            .unwrap();
        let api = Manager::start()
            .host(preset.net(venue.net()))
            .await
            .unwrap();
        api.get("/").send().await.unwrap();
        assert_eq!(
            venue.record().requests()[0].header("x-simulated-trading"),
            Some("1")
        );
    });
}
