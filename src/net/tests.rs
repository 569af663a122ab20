//! What the public API cannot show: the environment, and exact splits of a reply.

use std::{cell::Cell, ffi::OsString, time::Duration};

use ::http::{HeaderMap, Method};
use bytes::Bytes;
use futures::future::{join, poll_fn};
use proptest::{prelude::*, test_runner::RngSeed};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

use super::{
    Address, ExchangeError, Schemes, Stream, Upgrade,
    h1::{Head, Link},
    proxy::Rules,
    upgrade,
};

fn address(url: &str) -> Address {
    Address::parse(url, Schemes::Http).unwrap()
}

#[test]
fn urls_keep_their_path_and_query_as_typed() {
    for (url, authority, target) in [
        ("HTTP://Example.COM", "example.com", "/"),
        (" https://h:443?A=%2f+b#part\n", "h", "/?A=%2f+b"),
        ("http://h:443/a/../B//./%7e", "h:443", "/a/../B//./%7e"),
        ("http://[0:0::1]:8080/x@y|{z}", "[::1]:8080", "/x@y|{z}"),
        ("http://[::1]/", "[::1]", "/"),
        (
            "http://bücher.test/é ?q=\"a\"\r\nb",
            "xn--bcher-kva.test",
            "/%C3%A9%20?q=%22a%22%0D%0Ab",
        ),
    ] {
        let parsed = address(url);
        assert_eq!(
            (parsed.origin().authority(), parsed.target()),
            (authority, target)
        );
    }
}

#[test]
fn an_address_shows_no_secret() {
    let parsed = address("https://us%65r:p@ss@h/p?key=hunter2&hunter2&aHVudGVyMg==");
    assert_eq!(parsed.basic_auth().unwrap(), "Basic dXNlcjpwQHNz");
    assert_eq!(format!("{parsed:?}"), "https://h/p?key=***&***&***");
}

fn proxy_from(variables: &[(&str, &str)], url: &str) -> Option<String> {
    let find = |name: &str| {
        variables
            .iter()
            .find(|(set, _)| *set == name)
            .map(|(_, value)| OsString::from(value))
    };
    Rules::from_env(find)
        .unwrap()
        .choose(address(url).origin())
        .map(ToString::to_string)
}

#[test]
fn proxy_variables_are_chosen_by_scheme_then_by_case() {
    let all = [
        ("https_proxy", "a:1"),
        ("HTTPS_PROXY", "b:1"),
        ("http_proxy", ""),
        ("ALL_PROXY", "socks5h://c"),
    ];
    assert_eq!(proxy_from(&all, "https://h").unwrap(), "http://a:1");
    assert_eq!(proxy_from(&all, "http://h").unwrap(), "socks5h://c:1080");
    assert_eq!(
        proxy_from(&[("HTTP_PROXY", "d")], "http://h").unwrap(),
        "http://d:80"
    );
    assert_eq!(proxy_from(&[("HTTP_PROXY", "d")], "https://h"), None);
    assert_eq!(
        proxy_from(
            &[("HTTP_PROXY", "d"), ("REQUEST_METHOD", "GET")],
            "http://h"
        ),
        None
    );

    let broken = Rules::from_env(|name| (name == "HTTPS_PROXY").then(|| "ftp://x".into()));
    assert_eq!(broken.unwrap_err().setting(), "HTTPS_PROXY");
}

#[test]
fn no_proxy_matches_whole_labels_ranges_and_ports() {
    let list = "A.test, .b.test *.c.test,d.test:81,10.1.0.0/16,::1,fd00::/8,<local>,,127.0.0.2";
    let direct = |list, host| {
        proxy_from(
            &[("ALL_PROXY", "p"), ("NO_PROXY", list)],
            &format!("http://{host}"),
        )
        .is_none()
    };
    for host in [
        "a.test",
        "x.a.test.",
        "b.test",
        "x.c.test",
        "d.test:81",
        "10.1.9.9",
        "[::1]",
        "[fd12::1]",
        "127.0.0.2",
    ] {
        assert!(direct(list, host), "{host}");
    }
    for host in [
        "xa.test",
        "a.test.evil",
        "d.test",
        "10.2.0.1",
        "[fe80::1]",
        "127.0.0.22",
    ] {
        assert!(!direct(list, host), "{host}");
    }
    assert!(direct("*", "anything"));
}

async fn read_head(server: &mut DuplexStream) -> String {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(server.read_u8().await.unwrap());
    }
    String::from_utf8(head).unwrap()
}

async fn exchange(
    link: Link,
    target: &str,
    body: Option<Bytes>,
) -> Result<(Head, Vec<u8>, Option<Link>), ExchangeError> {
    let (origin, wrote) = (address("http://h").origin().clone(), Cell::new(false));
    let (head, mut body) = link
        .exchange(
            &origin,
            &Method::POST,
            target,
            &HeaderMap::new(),
            body,
            &wrote,
        )
        .await?;
    let mut whole = Vec::new();
    while let Some(chunk) = poll_fn(|cx| body.poll_chunk(cx)).await {
        whole.extend(chunk?);
    }
    Ok((head, whole, body.into_link()))
}

/// Serves `reply` through a pipe that holds `width` bytes, and then closes it.
fn fetch(target: &str, reply: &[u8], width: usize) -> Result<(u16, Vec<u8>), String> {
    actix_rt::System::new().block_on(async {
        let (client, mut server) = duplex(width);
        let serve = async move {
            read_head(&mut server).await;
            let _ = server.write_all(reply).await;
        };
        let client = async {
            let (head, body, _) =
                exchange(Link::direct(Stream::boxed(client)), target, None).await?;
            Ok((head.status.as_u16(), body))
        };
        join(client, serve)
            .await
            .0
            .map_err(|error: ExchangeError| error.to_string())
    })
}

const SLOPPY: &[u8] = b"\r\nHTTP/1.1 103 Early\r\nLink: x\r\n\r\nHTTP/1.1 200\nX: a\n b\n\
    Transfer-Encoding: CHUNKED\n\n3;x=y\r\nabc\r\n0A \n0123456789\n0\r\nT: v\r\n\r\n";

#[test]
fn a_reply_reads_the_same_however_it_is_split_and_fails_wherever_it_is_cut() {
    for width in 1..=SLOPPY.len() {
        assert_eq!(
            fetch("/", SLOPPY, width),
            Ok((200, b"abc0123456789".to_vec()))
        );
        let error = fetch("/", &SLOPPY[..width - 1], 64).unwrap_err();
        assert!(error.contains("closed the connection"), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_reply_reads_the_same_however_it_is_split(
        damage in prop::collection::vec((0..SLOPPY.len(), prop::sample::select(&b"\r\n\0 :;,0f\xff"[..])), 1..4),
        width in 1..16_usize,
    ) {
        let mut reply = SLOPPY.to_vec();
        damage.into_iter().for_each(|(at, byte)| reply[at] = byte);
        prop_assert_eq!(fetch("/", &reply, width), fetch("/", &reply, 4096));
    }

    #[test]
    fn any_target_can_be_sent(target in "/[\\x00-\\x7fé]{0,40}") {
        prop_assert_eq!(fetch(&target, b"HTTP/1.1 204 \r\n\r\n", 4096), Ok((204, Vec::new())));
    }
}

#[actix_rt::test]
async fn a_link_is_reused_until_the_server_speaks_out_of_turn() {
    let (client, mut server) = duplex(4096);
    let mut link = Link::direct(Stream::boxed(client));
    for _ in 0..2 {
        assert!(futures::poll!(poll_fn(|cx| link.poll_closed(cx))).is_pending());
        let serve = async {
            assert!(read_head(&mut server).await.contains("host: h\r\n"));
            server
                .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi")
                .await
                .unwrap();
        };
        link = join(exchange(link, "/", None), serve)
            .await
            .0
            .unwrap()
            .2
            .unwrap();
    }
    server
        .write_all(b"HTTP/1.1 408 Timeout\r\n\r\n")
        .await
        .unwrap();
    for _ in 0..2 {
        assert!(futures::poll!(poll_fn(|cx| link.poll_closed(cx))).is_ready());
    }
}

#[actix_rt::test]
async fn an_upload_goes_on_after_an_early_acceptance_and_stops_after_an_early_refusal() {
    let upload = Bytes::from_iter((0..300_000_u32).map(|n| (n % 251) as u8));
    for (status, accepted) in [(202, true), (413, false)] {
        let (client, mut server) = duplex(1000);
        let serve = async {
            read_head(&mut server).await;
            let reply = format!("HTTP/1.1 {status} \r\nContent-Length: 2\r\n\r\nok");
            server.write_all(reply.as_bytes()).await.unwrap();
            let mut received = vec![0; if accepted { upload.len() } else { 0 }];
            server.read_exact(&mut received).await.unwrap();
            received
        };
        let link = Link::direct(Stream::boxed(client));
        let (result, received) = join(exchange(link, "/", Some(upload.clone())), serve).await;
        let (head, body, link) = result.unwrap();
        assert_eq!(
            (head.status.as_u16(), &body[..], link.is_some()),
            (status, &b"ok"[..], accepted)
        );
        assert_eq!(received == upload, accepted);
    }
}

#[actix_rt::test]
async fn an_early_acceptance_is_delivered_when_the_server_then_stops_reading() {
    tokio::time::pause();
    let (client, mut server) = duplex(1000);
    let serve = async {
        read_head(&mut server).await;
        server
            .write_all(b"HTTP/1.1 200 \r\nContent-Length: 2\r\n\r\nok")
            .await
            .unwrap();
        // Slow for longer than the limit on a stall, then silent.
        for _ in 0..5 {
            tokio::time::sleep(Duration::from_secs(2)).await;
            server.read_exact(&mut [0; 1000]).await.unwrap();
        }
    };
    let upload = exchange(
        Link::direct(Stream::boxed(client)),
        "/",
        Some(vec![0; 100_000].into()),
    );
    let both = tokio::time::timeout(Duration::from_secs(14), join(upload, serve));
    let (_, body, link) = both.await.unwrap().0.unwrap();
    assert_eq!((&body[..], link.is_some()), (&b"ok"[..], false));
}

async fn upgrade_with(reply: &[u8]) -> Upgrade {
    let (client, mut server) = duplex(1 << 16);
    let address = Address::parse("ws://h:81/feed", Schemes::Ws).unwrap();
    let serve = async {
        let request = read_head(&mut server).await;
        for line in [
            "GET /feed HTTP/1.1",
            "Host: h:81",
            "Connection: Upgrade",
            "Upgrade: websocket",
        ] {
            assert!(request.lines().any(|sent| sent == line), "{request}");
        }
        server.write_all(reply).await.unwrap();
    };
    join(
        upgrade(Stream::boxed(client), &address, HeaderMap::new()),
        serve,
    )
    .await
    .0
    .unwrap()
}

#[actix_rt::test]
async fn an_upgrade_keeps_the_bytes_that_came_with_the_101() {
    let reply = b"HTTP/1.1 100 \r\n\r\nHTTP/1.1 101 \r\nContent-Length: 1\r\n\r\n\nframes";
    let Upgrade::Switched { leftover, .. } = upgrade_with(reply).await else {
        panic!("refused");
    };
    assert_eq!(leftover, "\nframes");
}

#[actix_rt::test]
async fn a_refusal_keeps_what_came_of_its_body_within_a_second() {
    tokio::time::pause();
    let started = tokio::time::Instant::now();
    for (sent, kept) in [(10, 10), (5000, 4096)] {
        let reply = format!("HTTP/1.1 429 \r\n\r\n{}", "x".repeat(sent));
        let Upgrade::Refused { status, body, .. } = upgrade_with(reply.as_bytes()).await else {
            panic!("switched");
        };
        assert_eq!((status.as_u16(), body.len()), (429, kept));
    }
    assert!(started.elapsed() < Duration::from_millis(1100));
}
