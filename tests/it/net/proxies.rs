//! Every kind of proxy carries both protocols.

use std::net::{Ipv4Addr, Ipv6Addr};

use actix_tether::net::{self, DialErrorKind};

use super::harness::{
    Asked, Ca, MockProxy, PATIENCE, Server, both_protocols_work, check, echo, fetch, server_tls,
};

#[actix_rt::test]
async fn every_kind_of_proxy_carries_both_protocols_and_keeps_its_credentials() {
    let ca = Ca::new("ca");
    let net = ca
        .net()
        .resolve("venue.test", [Ipv4Addr::LOCALHOST.into()])
        .unwrap();
    for (prefix, host, login) in [
        ("", "venue.test", None),
        ("http://bot:p%40ss@", "venue.test", Some("bot:p@ss")),
        ("https://bot:pass@", "venue.test", Some("bot:pass")),
        ("socks4://", "127.0.0.1", None),
        ("socks4a://bot@", "venue.test", Some("bot")),
        ("socks5://", "127.0.0.1", None),
        ("socks5://token@", "127.0.0.1", Some("token:")),
        ("SOCKS5H://bot:p%40ss@", "venue.test", Some("bot:p@ss")),
    ] {
        let mock = MockProxy::start(prefix.starts_with("https").then(|| ca.server())).await;
        let net = net.clone().proxy(mock.proxy(prefix));
        for secure in [false, true] {
            let server = Server::start(secure.then(|| ca.server())).await;
            both_protocols_work(&net, &server, "venue.test").await;

            let tunnel = format!("{host}:{}", server.addr.port());
            let forwarded = !secure && !prefix.to_lowercase().starts_with("socks");
            let first = if forwarded {
                format!("http://{tunnel}/path?q=1")
            } else {
                tunnel.clone()
            };
            let expected = [first, tunnel].map(|target| Asked {
                target,
                login: login.map(Into::into),
            });
            assert_eq!(mock.take(), expected, "{prefix}");
            for seen in server.seen() {
                assert_eq!(seen.header("proxy-authorization"), None);
                assert_eq!(
                    seen.header("host").unwrap(),
                    format!("venue.test:{}", server.addr.port())
                );
            }
        }
    }
}

#[actix_rt::test]
async fn large_messages_pass_through_tls_inside_tls() {
    let ca = Ca::new("ca");
    let (server, mock) = (
        Server::start(ca.server()).await,
        MockProxy::start(Some(ca.server())).await,
    );
    let net = ca.net().proxy(mock.proxy("https://"));
    echo(
        &net,
        &server.url("ws", "localhost"),
        &["0123456".repeat(100_000), "end".into()],
    )
    .await;
}

#[actix_rt::test]
async fn socks5_tries_each_address_and_socks4_only_ipv4() {
    let (server, mock) = (Server::start(None).await, MockProxy::start(None).await);
    let addresses = [Ipv6Addr::LOCALHOST.into(), Ipv4Addr::LOCALHOST.into()];
    let net = net::Config::new().resolve("venue.test", addresses).unwrap();
    for (prefix, hosts) in [
        ("socks5://", &["[::1]", "127.0.0.1"][..]),
        ("socks4://", &["127.0.0.1"]),
    ] {
        let net = net.clone().proxy(mock.proxy(prefix));
        check(&net, &server.url("ws", "venue.test")).await.unwrap();
        let asked: Vec<_> = mock.take().into_iter().map(|asked| asked.target).collect();
        assert_eq!(
            asked,
            Vec::from_iter(
                hosts
                    .iter()
                    .map(|host| format!("{host}:{}", server.addr.port()))
            )
        );
    }
    let error = mock
        .proxy("socks4://")
        .check("ws://[::1]:1", PATIENCE)
        .await
        .unwrap_err();
    assert!(error.to_string().contains("SOCKS4 needs IPv4"), "{error}");
}

#[actix_rt::test]
async fn an_excepted_host_is_reached_directly() {
    let (server, mock) = (Server::start(None).await, MockProxy::start(None).await);
    let net = net::Config::new().proxy(mock.proxy("http://bot:pass@").except("localhost"));
    fetch(&net, &server.url("http", "localhost")).await.unwrap();
    assert!(mock.take().is_empty());
    assert!(server.seen()[0].head.starts_with("GET /path?q=1 "));
    assert_eq!(server.seen()[0].header("proxy-authorization"), None);
}

#[actix_rt::test]
async fn an_https_proxy_is_verified_and_shown_no_client_certificate_unless_told_otherwise() {
    let ca = Ca::new("ca");
    let url = Server::start(None).await.url("ws", "localhost");

    let mock = MockProxy::start(Some(ca.server())).await;
    let careless = net::Config::new().tls(net::Tls::new().danger_skip_verification());
    let error = check(&careless.proxy(mock.proxy("https://")), &url)
        .await
        .unwrap_err();
    assert_eq!(error.kind(), DialErrorKind::Certificate);

    let client = ca.issue(|_| {});
    let known = ca.tls().client_cert_pem(client.cert, client.key).unwrap();
    let mock = MockProxy::start(Some(server_tls(
        &ca.issue(|_| {}),
        rustls::ALL_VERSIONS,
        Some(&ca),
    )))
    .await;
    let for_servers = net::Config::new()
        .tls(known.clone())
        .proxy(mock.proxy("https://"));
    assert!(check(&for_servers, &url).await.unwrap_err().is_permanent());
    mock.proxy("https://")
        .tls(known)
        .check(&url, PATIENCE)
        .await
        .unwrap();
}

#[actix_rt::test]
async fn a_check_times_each_step_and_sends_no_request() {
    let ca = Ca::new("ca");
    let (server, mock) = (
        Server::start(ca.server()).await,
        MockProxy::start(None).await,
    );
    let net = ca.net().proxy(mock.proxy("http://"));
    let passed = net
        .check(&server.url("http", "localhost"), std::time::Duration::MAX)
        .await
        .unwrap();
    assert_eq!(
        (passed.is_proxied(), passed.remote_addr()),
        (true, Some(mock.addr))
    );
    let steps = [passed.connect(), passed.proxy(), passed.tls()];
    assert!(steps.iter().all(|step| !step.is_zero()), "{passed:?}");
    assert!(passed.total() >= passed.dns() + steps.iter().sum::<std::time::Duration>());
    assert!(server.seen().is_empty());
}
