//! Behaviour that depends on the whole process: its variables, its roots and rustls's default provider.
//! Each test runs its body in a child process, which is this same test with `CHILD` set.

use std::{env, ffi::OsStr};

use actix_tether::net::{self, Connecting, Connector, DialErrorKind, Tls, Transport};
use tokio::{net::TcpStream, process::Command};

use super::harness::{Ca, MockProxy, Server, check, fetch};

/// Holds the URL for the child to try.
const CHILD: &str = "TETHER_TEST_URL";

async fn run_child(url: &str, variables: &[(&str, &OsStr)]) {
    let test = std::thread::current().name().unwrap().to_owned();
    let mut child = Command::new(env::current_exe().unwrap());
    for (name, _) in env::vars_os() {
        let lower = name.to_string_lossy().to_lowercase();
        if lower.ends_with("_proxy") || lower.starts_with("ssl_cert_") {
            child.env_remove(name);
        }
    }
    child
        .args(["--exact", &test])
        .env(CHILD, url)
        .envs(variables.iter().copied());
    let output = child.output().await.unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains("ok. 1 passed"), "{printed}");
}

struct OwnTcp;

impl Connector for OwnTcp {
    fn connect(&self, _: &str, port: u16) -> Connecting {
        Box::pin(async move {
            TcpStream::connect(("127.0.0.1", port))
                .await
                .map(Transport::new)
        })
    }
}

#[actix_rt::test]
async fn platform_roots_are_trusted_beside_extra_ones_and_no_default_provider_is_needed() {
    if let Ok(url) = env::var(CHILD) {
        let extra = Ca::new("extra");
        for net in [
            extra.net().connector(OwnTcp),
            extra.net(),
            net::Config::new(),
        ] {
            assert_eq!(fetch(&net, &url).await.unwrap().status(), 200);
        }
        let pinned = net::Config::new().tls(extra.tls().without_platform_roots());
        assert_eq!(
            check(&pinned, &url).await.unwrap_err().kind(),
            DialErrorKind::Certificate
        );
        // Any use of rustls's own choice, which panics when there are two, would have installed it.
        assert!(rustls::crypto::CryptoProvider::get_default().is_none());
        return;
    }
    let ca = Ca::new("platform");
    let roots = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&roots, ca.pem()).unwrap();
    let url = Server::start(ca.server()).await.url("http", "localhost");
    run_child(&url, &[("SSL_CERT_FILE", roots.path().as_ref())]).await;
}

#[actix_rt::test]
async fn unreadable_platform_roots_are_an_error_only_when_there_are_no_others() {
    if let Ok(url) = env::var(CHILD) {
        let error = check(&net::Config::new(), &url).await.unwrap_err();
        assert!(
            error.to_string().contains("no root certificates"),
            "{error}"
        );
        let tls = Tls::new()
            .ca_pem(env::var("TETHER_TEST_CA").unwrap())
            .unwrap();
        check(&net::Config::new().tls(tls), &url).await.unwrap();
        return;
    }
    let ca = Ca::new("ca");
    let url = Server::start(ca.server()).await.url("http", "localhost");
    run_child(
        &url,
        &[
            ("SSL_CERT_FILE", "absent.pem".as_ref()),
            ("TETHER_TEST_CA", ca.pem().as_ref()),
        ],
    )
    .await;
}

#[actix_rt::test]
async fn proxy_variables_count_only_when_asked_for() {
    if let Ok(url) = env::var(CHILD) {
        let from_env = net::Config::new().proxy_from_env();
        assert!(check(&from_env, &url).await.unwrap().is_proxied());
        assert!(!check(&net::Config::new(), &url).await.unwrap().is_proxied());
        let excepted = url.replace("localhost", "127.0.0.1");
        assert!(!check(&from_env, &excepted).await.unwrap().is_proxied());
        return;
    }
    let (server, proxy) = (Server::start(None).await, MockProxy::start(None).await);
    let proxy_url = format!("socks5h://{}", proxy.addr);
    let variables = [
        ("ALL_PROXY", proxy_url.as_ref()),
        ("NO_PROXY", "127.0.0.0/8".as_ref()),
    ];
    run_child(&server.url("ws", "localhost"), &variables).await;
    assert_eq!(proxy.take().len(), 1);
}

#[actix_rt::test]
async fn a_broken_proxy_variable_never_means_a_direct_connection() {
    if let Ok(url) = env::var(CHILD) {
        let error = check(&net::Config::new().proxy_from_env(), &url)
            .await
            .unwrap_err();
        assert_eq!(error.kind(), DialErrorKind::Config);
        assert!(error.to_string().contains("HTTP_PROXY"), "{error}");
        return;
    }
    let url = Server::start(None).await.url("ws", "localhost");
    run_child(&url, &[("HTTP_PROXY", "gopher://localhost".as_ref())]).await;
}
