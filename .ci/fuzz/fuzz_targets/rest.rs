//! The REST presets: error bodies, snapshots and private keys.

#![no_main]

mod edit;

use actix_tether::{
    Manager,
    http::{self, HeaderMap, Outcome, Response, StatusCode},
    markets::{Binance, Bybit, Coinbase, Config, Deribit, Keys, Kraken, Okx, Venue as _},
    testkit::{Reply, Venue, simulate},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use edit::Edit;
use serde_json::value::RawValue;

type Preset = fn() -> Config;

/// Each with a refusal, and a reply that asks for a pause or leaves the outcome open.
const VENUES: [(Preset, [&str; 2]); 6] = [
    (
        || Binance::spot().into(),
        [
            r#"{"code":-2010,"msg":"no"}"#,
            r#"{"code":-1007,"msg":"late"}"#,
        ],
    ),
    (
        || Bybit::spot().into(),
        [
            r#"{"retCode":10001,"retMsg":"no"}"#,
            r#"{"retCode":10006,"result":{}}"#,
        ],
    ),
    (
        || Okx::new().into(),
        [
            r#"{"code":"1","msg":"","data":[{"sCode":"51149"}]}"#,
            r#"{"code":"50011","data":[]}"#,
        ],
    ),
    (
        || Kraken::new().into(),
        [
            r#"{"error":["WGeneral","EService:Busy"]}"#,
            r#"{"error":["EService: Throttled: 4000000000"]}"#,
        ],
    ),
    (
        || Coinbase::new().into(),
        [
            r#"{"success":false,"error_response":{}}"#,
            r#"{"success":true}"#,
        ],
    ),
    (
        || Deribit::new().into(),
        [
            r#"{"error":{"code":10009}}"#,
            r#"{"id":1,"error":{"code":10028,"data":{}}}"#,
        ],
    ),
];
const STATUSES: [u16; 6] = [200, 400, 403, 418, 429, 503];
const SNAPSHOT: &str =
    r#"{"lastUpdateId":7,"E":1,"T":2,"bids":[["1.5","2"],["1.4","0.1"]],"asks":[["1.6","3"]]}"#;
/// The labels of PEM, with beginnings that random bytes would take long to find.
const KEYS: [(&str, &[u8]); 5] = [
    ("PRIVATE KEY", b""),
    (
        "PRIVATE KEY",
        b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20",
    ),
    ("EC PRIVATE KEY", b""),
    ("EC PRIVATE KEY", b"\x30\x77\x02\x01\x01\x04\x20"),
    ("RSA PRIVATE KEY", b""),
];

libfuzzer_sys::fuzz_target!(|input: (u8, u8, u8, Edit<'_>, &[u8])| {
    let (mode, venue, choice, edit, der) = input;
    let (preset, bodies) = VENUES[usize::from(venue) % VENUES.len()];
    let choice = usize::from(choice);
    match mode % 3 {
        0 => simulate(
            1,
            order(
                preset,
                STATUSES[choice % STATUSES.len()],
                edit.apply(&bodies),
            ),
        ),
        1 => snapshot(edit.apply(&[SNAPSHOT])),
        _ => private_key(preset, KEYS[choice % KEYS.len()], der),
    }
});

/// Whatever the reply, an order arrives once, and is not reported as unsent.
async fn order(preset: Preset, status: u16, body: String) {
    let reply = move |_: &_| Reply::status(status).body(body.clone());
    let venue = Venue::builder().on_request(reply).build();
    let result = send(preset, &venue, None).await;
    assert_eq!(venue.record().requests().len(), 1);
    assert_ne!(result.err().map(|it| it.outcome()), Some(Outcome::NotSent));
}

/// Nothing is taken for a snapshot that serde_json would not take for JSON.
fn snapshot(body: String) {
    let response = Response::new(StatusCode::OK, HeaderMap::new(), body.clone());
    if Binance::usdm().read_snapshot(&response).is_ok() {
        serde_json::from_str::<&RawValue>(&body).unwrap();
    }
}

/// A key is refused by the name of its setting, or it signs.
fn private_key(preset: Preset, (label, start): (&str, &[u8]), der: &[u8]) {
    let encoded = STANDARD.encode([start, der].concat());
    let pem = format!("-----BEGIN {label}-----\n{encoded}\n-----END {label}-----");
    let keys = Keys::new("key", pem).passphrase("phrase");
    match preset().rest(Some(keys.clone())) {
        Err(error) => assert_eq!(error.setting(), "keys"),
        Ok(_) => simulate(1, async {
            let venue = Venue::builder().on_request(|_| Reply::ok("{}")).build();
            send(preset, &venue, Some(keys)).await.unwrap();
        }),
    }
}

async fn send(preset: Preset, venue: &Venue, keys: Option<Keys>) -> Result<Response, http::Error> {
    let config = preset().http_origin(venue.http_url("")).unwrap();
    let config = config.net(venue.net()).rest(keys).unwrap();
    let host = Manager::start().host(config).await.unwrap();
    host.post("/order").send().await
}
