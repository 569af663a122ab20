//! From a URL to a socket.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use actix_tether::{
    ConfigErrorKind::{Malformed, Missing, Unsupported},
    net::{self, DialErrorKind},
    ws,
};
use tokio::net::TcpSocket;

use super::harness::{Ca, Server, both_protocols_work, check, listen};

const V4: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const V6: IpAddr = IpAddr::V6(Ipv6Addr::LOCALHOST);

#[test]
fn a_bad_url_is_refused_without_being_quoted() {
    for (url, kind) in [
        ("secret.test/feed", Malformed),
        ("ftp://secret.test", Unsupported),
        ("ws://user:secret@/feed", Missing),
        ("ws://user:secret/x@h/", Malformed),
        ("ws://secret\\@h/", Malformed),
        ("ws://secret:0", Malformed),
        ("ws://secret:65536", Malformed),
        ("ws://sec ret/", Malformed),
        ("ws://secret\r\nX: y/", Malformed),
        ("ws://::1/secret", Malformed),
        ("ws://[::1/secret", Malformed),
    ] {
        let error = ws::Config::new(url).unwrap_err();
        assert_eq!((error.setting(), error.kind()), ("url", kind), "{url}");
        assert!(!format!("{error} {error:?}").contains("secret"));
    }
}

#[actix_rt::test]
async fn ipv6_literals_work_with_and_without_tls() {
    if std::net::TcpListener::bind((V6, 0)).is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    let ca = Ca::new("ca");
    for tls in [None, Some(ca.server())] {
        let server = Server::start_on("::1", tls).await;
        both_protocols_work(&ca.net(), &server, "[::1]").await;
        for seen in server.seen() {
            assert_eq!(seen.header("host").unwrap(), server.addr.to_string());
        }
    }
}

#[actix_rt::test]
async fn an_international_name_is_punycode_in_tls_and_in_the_host_header() {
    let ca = Ca::new("ca");
    let server = Server::start(ca.server()).await;
    let net = ca.net().resolve("BÜCHER.test", [V4]).unwrap();
    both_protocols_work(&net, &server, "bücher.test").await;
    let expected = format!("xn--bcher-kva.test:{}", server.addr.port());
    assert_eq!(server.seen()[0].header("host").unwrap(), expected);
}

#[actix_rt::test]
async fn an_address_that_refuses_gives_way_to_the_next() {
    let server = Server::start(None).await;
    let net = net::Config::new().resolve("venue.test", [V6, V4]).unwrap();
    let passed = check(&net, &server.url("ws", "venue.test")).await.unwrap();
    assert_eq!(passed.remote_addr(), Some(server.addr));
}

#[cfg(target_os = "linux")]
#[actix_rt::test]
async fn an_address_that_never_answers_is_overtaken() {
    let server = Server::start(None).await;
    // Linux ignores connections to a listener whose backlog is full.
    let hole = std::net::SocketAddr::from(([127, 0, 0, 2], server.addr.port()));
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(hole).unwrap();
    let _listener = socket.listen(0).unwrap();
    let _filler = tokio::net::TcpStream::connect(hole).await.unwrap();

    let url = server.url("http", "venue.test");
    let alone = net::Config::new()
        .resolve("venue.test", [hole.ip()])
        .unwrap();
    let error = alone
        .check(&url, Duration::from_millis(50))
        .await
        .unwrap_err();
    assert_eq!(error.kind(), DialErrorKind::TimedOut);

    let raced = alone.resolve("venue.test", [hole.ip(), V4]).unwrap();
    assert_eq!(
        check(&raced, &url).await.unwrap().remote_addr(),
        Some(server.addr)
    );
}

#[actix_rt::test]
async fn a_closed_port_is_named_and_worth_another_try() {
    let reserved = TcpSocket::new_v4().unwrap();
    reserved.bind((V4, 0).into()).unwrap();
    let addr = reserved.local_addr().unwrap();
    let error = check(&net::Config::new(), &format!("ws://{addr}"))
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), error.is_permanent()),
        (DialErrorKind::Connect, false)
    );
    assert!(
        error
            .to_string()
            .starts_with(&format!("cannot connect to {addr}: ")),
        "{error}"
    );
}

#[cfg(target_os = "linux")]
#[actix_rt::test]
async fn connections_come_from_the_chosen_address_and_interface() {
    let server = Server::start(None).await;
    let local = IpAddr::from([127, 0, 0, 9]);
    let net = net::Config::new()
        .local_address(local)
        .interface("lo")
        .tcp_keepalive(Duration::MAX);
    both_protocols_work(&net, &server, "localhost").await;
    assert!(server.seen().iter().all(|seen| seen.peer.ip() == local));
}

#[cfg(target_os = "linux")]
#[actix_rt::test]
async fn a_binding_that_cannot_hold_never_falls_back_to_the_default_route() {
    let addr = listen("127.0.0.1", None, async |_, _| Ok(())).await;
    for (net, kind, named) in [
        (
            net::Config::new().interface("absent0"),
            DialErrorKind::Bind,
            "absent0",
        ),
        (
            net::Config::new().local_address(V6),
            DialErrorKind::Bind,
            "::1",
        ),
        (
            net::Config::new().interface(""),
            DialErrorKind::Config,
            "interface",
        ),
        (
            net::Config::new().tcp_keepalive(Duration::ZERO),
            DialErrorKind::Config,
            "tcp_keepalive",
        ),
    ] {
        let error = check(&net, &format!("ws://{addr}")).await.unwrap_err();
        assert_eq!(error.kind(), kind);
        assert!(error.to_string().contains(named), "{error}");
    }
}
