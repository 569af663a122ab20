//! Peers that try to make us allocate. "Quickly" is counted in bytes taken, not in time.

use std::io::Write;

use actix_tether::{Manager, http, net::Proxy, ws};
use flate2::{Compression, write::DeflateEncoder};
use futures::StreamExt;

use super::{
    KIB, MIB, OVERHEAD, capped,
    flood::{Flood, frame, header},
    ran_in_child,
};

/// The limit on a message or body. It is no power of two, so doubling a buffer overshoots it.
const LIMIT: usize = 5 * MIB;
const ENDLESS: usize = 32 * MIB;

/// Why the socket ended, and how many bytes were read until then.
async fn first_error(config: ws::Config) -> (ws::ErrorKind, usize) {
    let config = config.max_message_size(LIMIT);
    let feed = Manager::start().connection(config).await.unwrap();
    let mut events = feed.events();
    drop(feed.connect());
    loop {
        if let ws::Event::Stopped(stopped) = events.next().await.unwrap() {
            let read = feed.stats().bytes_received as usize;
            return (stopped.error().unwrap().kind(), read);
        }
    }
}

async fn failed_get(flood: &Flood) -> http::ErrorKind {
    let host = Manager::start()
        .host(flood.http().max_body_size(LIMIT))
        .await;
    host.unwrap().get("/").send().await.unwrap_err().kind()
}

/// Deflate blocks that hold `len` zeros, and can be repeated.
fn zeros(len: usize) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(&vec![0; len]).unwrap();
    encoder.flush().unwrap();
    encoder.get_ref().clone()
}

#[test]
fn an_oversized_frame_is_refused_from_its_header() {
    if ran_in_child() {
        return;
    }
    for len in [LIMIT + 1, usize::MAX / 2] {
        let flood = Flood::frames(&header(0x82, len), b"x", ENDLESS);
        let (kind, read) = capped("oversized frame", OVERHEAD, first_error(flood.ws()));
        assert_eq!(kind, ws::ErrorKind::TooLarge);
        assert!(read <= 128 * KIB, "{read}");
    }
}

#[test]
fn a_frame_that_is_announced_and_never_sent_takes_no_memory() {
    if ran_in_child() {
        return;
    }
    let flood = Flood::frames(&header(0x82, LIMIT), b"x", 0);
    let (kind, _) = capped("announced frame", OVERHEAD, first_error(flood.ws()));
    assert_eq!(kind, ws::ErrorKind::Dead);
}

#[test]
fn endless_fragments_are_refused_at_the_limit() {
    if ran_in_child() {
        return;
    }
    let flood = Flood::frames(&frame(1, b""), &frame(0, &[b'x'; 1024]), ENDLESS);
    let ended = first_error(flood.ws());
    let (kind, read) = capped("endless fragments", LIMIT + OVERHEAD, ended);
    assert_eq!(kind, ws::ErrorKind::TooLarge);
    assert!(read < LIMIT + 256 * KIB, "{read}");
}

#[test]
fn an_inflate_bomb_is_refused_at_the_limit() {
    if ran_in_child() {
        return;
    }
    let flood = Flood::frames(&frame(0x42, b""), &frame(0, &zeros(256 * KIB)), MIB);
    let (kind, read) = capped("inflate bomb", LIMIT + OVERHEAD, first_error(flood.ws()));
    assert_eq!(kind, ws::ErrorKind::TooLarge);
    assert!(read <= 128 * KIB, "{read}");
}

#[test]
fn floods_of_pings_pongs_and_empty_fragments_are_absorbed() {
    if ran_in_child() {
        return;
    }
    for (name, unit, total) in [
        ("ping flood", frame(0x89, &[0; 125]), 8 * MIB),
        ("pong flood", frame(0x8a, &[0; 125]), 8 * MIB),
        ("empty fragments", frame(0, b""), 512 * KIB),
    ] {
        let flood = Flood::frames(&frame(1, b""), &unit, total);
        let (kind, _) = capped(name, OVERHEAD, first_error(flood.ws()));
        assert_eq!(kind, ws::ErrorKind::Dead, "{name}");
        assert!(flood.written() >= total, "{name}");
    }
}

#[test]
fn endless_headers_are_refused_from_servers_and_proxies() {
    if ran_in_child() {
        return;
    }
    let ok = &b"HTTP/1.1 200 OK\r\n"[..];
    let chunked = &b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n"[..];
    let cases: [(_, &[u8], &[u8]); 5] = [
        ("endless headers", ok, b"a: b\r\n"),
        ("endless line", ok, b"a"),
        ("endless blank lines", b"", b"\r\n"),
        ("endless interim replies", b"", b"HTTP/1.1 103\r\n\r\n"),
        ("endless trailers", chunked, b"a: b\r\n"),
    ];
    for (name, start, unit) in cases {
        let [http, upgrade] = [(); 2].map(|()| Flood::raw(start, unit, ENDLESS));
        capped(name, OVERHEAD, failed_get(&http));
        capped(name, OVERHEAD, first_error(upgrade.ws()));
        assert!(http.written().max(upgrade.written()) < MIB, "{name}");
    }
    let flood = Flood::raw(ok, b"a: b\r\n", ENDLESS);
    let net = flood.net().proxy(Proxy::new("proxy.test").unwrap());
    let ended = first_error(flood.ws().net(net));
    let (kind, _) = capped("endless proxy headers", OVERHEAD, ended);
    assert_eq!(kind, ws::ErrorKind::Dial);
    assert!(flood.written() < MIB);
}

#[test]
fn an_endless_body_is_refused_at_the_limit() {
    if ran_in_child() {
        return;
    }
    for (name, headers, unit) in [
        ("endless body", "", vec![0]),
        ("huge length", "Content-Length: 999999999999\r\n", vec![0]),
        (
            "body bomb",
            "Content-Encoding: deflate\r\n",
            zeros(256 * KIB),
        ),
    ] {
        let start = format!("HTTP/1.1 200 OK\r\n{headers}\r\n");
        let flood = Flood::raw(start.as_bytes(), &unit, ENDLESS);
        let kind = capped(name, LIMIT + OVERHEAD, failed_get(&flood));
        assert_eq!(kind, http::ErrorKind::TooLarge, "{name}");
        assert!(flood.written() < LIMIT + MIB, "{name}");
    }
}
