//! No secret reaches a log, an error or `Debug`, whether things go well or badly.
//!
//! What a host does with its own requests is in `http::secrets`.

use std::{error::Error, fmt::Debug, time::Duration};

use actix_tether::{
    BoxError, Manager, http,
    limit::{Budget, Cost, Limit},
    manager::{CreateConnection, CreateHost, Report},
    net::{self, Proxy, Tls},
    testkit::{Fault, Reply, Venue, simulate},
    ws::{self, Meaning, Message, Payload, Protocol, Session},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use futures::StreamExt;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::capture::{SECRET, capture, lines_with, recipient, show, show_error};

const LONG: Duration = Duration::from_secs(60);

#[test]
fn a_working_connection_shows_no_secret() {
    let expected = [
        "Rotated",
        "Message",
        "Batch",
        "Attempt",
        "Session",
        "Restarted",
        "Dead",
    ];
    assert_no_leak(&expected, async {
        let venue = Venue::builder()
            .tls()
            .on_upgrade(|_| with_secrets(Reply::switch()).header("sec-websocket-protocol", SECRET))
            .on_session(async |session| {
                while let Some(message) = session.recv().await {
                    session.ping(SECRET);
                    session.send(message);
                }
            })
            .build();
        let manager = manager();
        let config = config(&venue.ws_url(""), venue.net());
        let feed = watched(&manager, config.clone()).await;
        let message = ws::Outgoing::new(SECRET).cost(Cost::weight(1).key(SECRET));
        shown(feed.submit(message.clone())).unwrap_err();
        shown(feed.connect().await).unwrap();

        let call = ws::Call::new(&json!({ "key": SECRET })).unwrap();
        show(&(
            &call,
            ws::Submit::new(message.clone()),
            Payload::from(SECRET.as_bytes()),
        ));
        shown(feed.call(call).await).unwrap();
        shown(shown(feed.submit(message.clone())).unwrap().await).unwrap();
        feed.renew();
        shown(feed.rotate().await).unwrap();
        show(&ws::Reconfigure::new(config.clone()));
        shown(feed.reconfigure(config).await).unwrap();
        feed.inject_panic();
        sleep(LONG).await;
        venue.inject(Fault::Mute, LONG);
        sleep(LONG).await;
        show(&(
            &feed,
            feed.stats(),
            feed.addr(),
            feed.subscriber(),
            feed.events(),
        ));
        show(&(&manager, manager.children(), manager.shutdown(LONG).await));
        shown(feed.send(message).await).unwrap_err();

        // The secrets were really in play.
        let upgrade = &venue.record().upgrades()[0];
        assert_eq!(upgrade.query("key").unwrap(), SECRET);
        assert!(upgrade.header("authorization").is_some());
        assert!(venue.record().texts()[0].contains(SECRET));
    });
}

#[test]
fn a_failed_upgrade_shows_no_secret() {
    let replies: [fn() -> Reply; 9] = [
        || with_secrets(Reply::status(401)),
        || with_secrets(Reply::status(302)).header("location", format!("/?key={SECRET}")),
        || with_secrets(Reply::status(429)).header("retry-after", SECRET),
        || Reply::switch().header("sec-websocket-accept", SECRET),
        || Reply::switch().header("sec-websocket-protocol", format!("{SECRET}x")),
        || Reply::raw(format!("{SECRET}\r\n\r\n")),
        || {
            Reply::raw(format!(
                "HTTP/1.1 400 {SECRET}\r\ncontent-length: {SECRET}\r\n\r\n"
            ))
        },
        Reply::reset,
        Reply::never,
    ];
    let expected = [
        "status 401",
        "status 302",
        "status 429",
        "Handshake",
        "TimedOut(Upgrade)",
    ];
    assert_no_leak(&expected, async {
        for reply in replies {
            let venue = Venue::builder().on_upgrade(move |_| reply()).build();
            fail_to_connect(config(&venue.ws_url(""), venue.net())).await;
        }
    });
}

#[test]
fn a_broken_session_shows_no_secret() {
    let frames: [&[u8]; 3] = [b"\x81\x08\xff", b"\x83\x07", b"\x82\x7f\x7f"];
    assert_no_leak(&["Violation", "TooLarge", "TimedOut(Login)"], async {
        for start in frames.into_iter().map(Some).chain([None]) {
            let venue = Venue::builder()
                .on_upgrade(|_| Reply::switch().header("sec-websocket-protocol", SECRET))
                .on_session(async move |session| {
                    if let Some(start) = start {
                        session.send_raw([start, SECRET.as_bytes()].concat());
                    }
                })
                .build();
            fail_to_connect(config(&venue.ws_url(""), venue.net())).await;
        }
    });
}

#[test]
fn a_failed_dial_shows_no_secret() {
    let expected = [
        "cannot connect",
        "rejected the credentials",
        "certificate",
        "not SOCKS5",
        "attempt failed",
    ];
    assert_no_leak(&expected, async {
        let unreachable = Venue::start();
        unreachable.inject(Fault::Unreachable, LONG * 100);
        let secure = Venue::builder().tls().build();
        let stranger = rcgen::generate_simple_self_signed(["stranger".to_owned()]).unwrap();
        let distrust = Tls::new()
            .without_platform_roots()
            .ca_pem(stranger.cert.pem());
        let mut routes = vec![
            (unreachable.ws_url(""), unreachable.net()),
            (secure.ws_url(""), secure.net().tls(distrust.unwrap())),
        ];
        // In memory, a venue's own network leads every name to it.
        let proxy = Venue::builder()
            .on_request(|_| with_secrets(Reply::status(407)))
            .build();
        for scheme in ["http", "socks5h"] {
            let via = shown(Proxy::new(&format!(
                "{scheme}://user:{SECRET}@proxy.invalid:1"
            )));
            let via = via.unwrap();
            routes.push(("wss://feed.invalid".into(), proxy.net().proxy(via.clone())));
            routes.push(("ws://feed.invalid".into(), unreachable.net().proxy(via)));
        }
        for (origin, net) in routes {
            fail_to_connect(config(&origin, net.clone())).await;
            let manager = Manager::builder().host_defaults(move |it| Ok(it.net(net.clone())));
            show(&manager);
            let manager = manager.build().unwrap();
            let url = secret_url(&origin.replacen("ws", "http", 1));
            shown(manager.get(&url).send().await).unwrap_err();
            show(&(
                manager.get(url),
                manager.children(),
                manager.hosts(),
                &manager,
            ));
        }
    });
}

#[test]
fn a_refused_setting_is_not_repeated() {
    assert_no_leak(
        &["invalid `url`", "invalid `proxy`", "invalid `cookie`"],
        async {
            let manager = manager();
            for url in [
                format!("ftp://user:{SECRET}@host/?key={SECRET}"),
                format!("ws://user:{SECRET}@host:port/?key={SECRET}"),
                format!("ws://user:{SECRET}/x@host/"),
                format!("ws://user:{SECRET}@/"),
                format!("user:{SECRET}@host:bad"),
                format!("{SECRET} {SECRET}"),
            ] {
                shown(ws::Config::new(&url)).unwrap_err();
                shown(Proxy::new(&url.replace("ws:", "http:"))).unwrap_err();
                shown(manager.get(url.replace("ws:", "http:")).send().await).unwrap_err();
            }
            let (config, torn) = (
                config("ws://feed.invalid", net::Config::new()),
                format!("{SECRET}\n"),
            );
            shown(config.clone().header("x-key", &torn)).unwrap_err();
            shown(
                config
                    .clone()
                    .header(&format!("authorization: {SECRET}"), ""),
            )
            .unwrap_err();
            shown(config.clone().cookie("id", &torn)).unwrap_err();
            shown(config.clone().subprotocol(&torn)).unwrap_err();
            let key =
                format!("-----BEGIN PRIVATE KEY-----\n{SECRET}!\n-----END PRIVATE KEY-----\n");
            let certified = rcgen::generate_simple_self_signed(["client".to_owned()]).unwrap();
            for key in [key, format!("-----BEGIN PRIVATE KEY-----{SECRET}\n")] {
                shown(Tls::new().client_cert_pem(certified.cert.pem(), &key)).unwrap_err();
                shown(Tls::new().ca_pem(&key)).unwrap_err();
            }
            let host = http::Config::new(secret_url("http://api.invalid")).unwrap();
            show(&(CreateConnection::new(config.clone()), CreateHost::new(host)));
            shown(manager.connection(config.max_queued_bytes(0)).await).unwrap_err();
        },
    );
}

#[test]
fn a_leak_is_found_by_every_route_and_in_every_encoding() {
    let ((), log) = capture(|| {
        log::trace!("{SECRET}");
        tracing::trace!(key = SECRET);
        drop(tracing::trace_span!("span", key = SECRET));
        show(&SECRET.as_bytes());
        show(&STANDARD.encode(format!("user:{SECRET}")));
        show(&"harmless");
    });
    assert_eq!(leaks(&log).len(), 5, "{log}");
}

/// `expected` proves that the paths in question were taken, and captured.
#[track_caller]
fn assert_no_leak(expected: &[&str], scene: impl Future<Output = ()>) {
    let ((), log) = capture(|| simulate(1, scene));
    let leaks = leaks(&log);
    assert!(leaks.is_empty(), "{leaks:#?}");
    for text in expected {
        assert!(log.contains(text), "nothing says `{text}`");
    }
}

fn leaks(log: &str) -> Vec<String> {
    let forms = [
        SECRET.to_owned(),
        STANDARD.encode(format!("user:{SECRET}")),
        format!("{:?}", SECRET.as_bytes()).replace(['[', ']'], ""),
        SECRET.bytes().map(|byte| format!("{byte:02x}")).collect(),
    ];
    let lines = forms.iter().flat_map(|form| lines_with(log, form));
    lines.map(str::to_owned).collect()
}

fn shown<T: Debug, E: Error>(result: Result<T, E>) -> Result<T, E> {
    result.inspect(show).inspect_err(|error| show_error(error))
}

fn secret_url(origin: &str) -> String {
    let origin = origin.replace("://", &format!("://user:{SECRET}@"));
    format!("{origin}/feed?key={SECRET}&{SECRET}#{SECRET}")
}

/// A server may repeat what it was sent.
fn with_secrets(reply: Reply) -> Reply {
    reply
        .header("set-cookie", format!("id={SECRET}"))
        .body(SECRET)
}

/// A secret in every place that takes one.
fn config(origin: &str, net: net::Config) -> ws::Config {
    let url = secret_url(origin);
    let config = ws::Config::new(&url)
        .and_then(|it| it.fallback(&url))
        .and_then(|it| it.header("x-key", SECRET))
        .and_then(|it| it.cookie("id", SECRET))
        .and_then(|it| it.subprotocol(SECRET));
    let budget = Budget::new([Limit::rolling("rate", 100, LONG).per_key()]).unwrap();
    let config = shown(config)
        .unwrap()
        .net(net)
        .budget(budget)
        .on_open(SECRET);
    config.protocol(|| Login).before_attempt(move |attempt| {
        let attempt = attempt
            .url(&url)
            .and_then(|it| it.header("x-signature", SECRET));
        std::future::ready(shown(attempt.map(|it| it.token(SECRET))).map_err(BoxError::from))
    })
}

fn manager() -> Manager {
    let manager = Manager::start();
    manager.subscribe(recipient(|report: Report| {
        show(&(report.to_string(), report))
    }));
    manager
}

/// A connection whose every event is shown.
async fn watched(manager: &Manager, config: ws::Config) -> ws::Connection {
    let feed = shown(manager.connection(config).await).unwrap();
    feed.subscribe(recipient(|event| show(&event)));
    actix::spawn(feed.batches().for_each(async |delivery| show(&delivery)));
    feed
}

async fn fail_to_connect(config: ws::Config) {
    let manager = manager();
    let feed = watched(&manager, config.max_reconnects(1)).await;
    shown(timeout(LONG, feed.connect()).await.unwrap()).unwrap_err();
    manager.shutdown(LONG).await;
}

/// Logs in with the token, and takes the echo of a request as its reply.
struct Login;

impl Protocol for Login {
    fn login(&mut self, session: &mut Session) -> Result<Option<Payload>, BoxError> {
        show(session);
        Ok(Some(
            json!({ "id": session.request_id(), "token": session.token() }).into(),
        ))
    }

    fn read<'a>(&mut self, message: &'a Message, _: &mut Session) -> Result<Meaning<'a>, BoxError> {
        let id = message.json::<serde_json::Value>()?["id"].as_u64();
        Ok(id.map_or(Meaning::Other, Meaning::reply))
    }
}
