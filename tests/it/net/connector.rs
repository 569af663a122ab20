//! A user's own transport in place of DNS and TCP.

use std::{
    io,
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use actix_tether::net::{self, Connecting, Connector, DialErrorKind, Transport};
use tokio::{
    io::{BufStream, copy_bidirectional, duplex},
    net::{TcpStream, UnixListener, UnixStream},
};
use tokio_rustls::TlsAcceptor;

use super::harness::{Ca, MockProxy, Server, both_protocols_work, check, fetch};

const CLAIMED: ([u8; 4], u16) = ([127, 0, 0, 7], 7);

struct Unix {
    path: PathBuf,
    asked: Mutex<Vec<String>>,
}

impl Unix {
    /// A Unix socket that leads to `target`.
    fn bridging(folder: &tempfile::TempDir, target: SocketAddr) -> Arc<Self> {
        let path = folder.path().join("socket");
        let listener = UnixListener::bind(&path).unwrap();
        actix_rt::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                actix_rt::spawn(async move {
                    copy_bidirectional(&mut near, &mut TcpStream::connect(target).await?).await
                });
            }
        });
        Arc::new(Self {
            path,
            asked: Mutex::default(),
        })
    }
}

impl Connector for Unix {
    fn connect(&self, host: &str, port: u16) -> Connecting {
        self.asked.lock().unwrap().push(format!("{host} {port}"));
        let path = self.path.clone();
        Box::pin(async move {
            // Buffered, so that any missing flush hangs the test.
            let stream = BufStream::new(UnixStream::connect(path).await?);
            Ok(Transport::new(stream).with_remote_addr(CLAIMED.into()))
        })
    }
}

#[actix_rt::test]
async fn a_unix_socket_carries_both_protocols_with_and_without_tls() {
    let ca = Ca::new("ca");
    for tls in [None, Some(ca.server())] {
        let (server, folder) = (Server::start(tls).await, tempfile::tempdir().unwrap());
        let unix = Unix::bridging(&folder, server.addr);
        let net = ca.net().connector(unix.clone());
        both_protocols_work(&net, &server, "Venue.test").await;
        let response = fetch(&net, &server.url("http", "[::1]")).await.unwrap();
        assert_eq!(response.remote_addr(), Some(CLAIMED.into()));
        let expected = ["venue.test", "venue.test", "::1"]
            .map(|host| format!("{host} {}", server.addr.port()));
        assert_eq!(*unix.asked.lock().unwrap(), expected);
    }
}

#[actix_rt::test]
async fn a_proxy_runs_on_top_of_the_connector() {
    let (server, mock) = (Server::start(None).await, MockProxy::start(None).await);
    let folder = tempfile::tempdir().unwrap();
    let unix = Unix::bridging(&folder, mock.addr);
    for proxy in ["socks5h://bot:pass@proxy.test", "http://proxy.test:1080"] {
        let net = net::Config::new()
            .connector(unix.clone())
            .proxy(net::Proxy::new(proxy).unwrap());
        both_protocols_work(&net, &server, "venue.test").await;
    }
    assert_eq!(*unix.asked.lock().unwrap(), ["proxy.test 1080"; 4]);
}

#[actix_rt::test]
async fn a_connectors_error_is_the_source_of_the_dial_error() {
    let folder = tempfile::tempdir().unwrap();
    let unix = Unix {
        path: folder.path().join("absent"),
        asked: Mutex::default(),
    };
    let error = check(&net::Config::new().connector(unix), "ws://venue.test")
        .await
        .unwrap_err();
    assert_eq!(error.kind(), DialErrorKind::Connect);
    let source = std::error::Error::source(&error)
        .unwrap()
        .downcast_ref::<io::Error>();
    assert_eq!(source.unwrap().kind(), io::ErrorKind::NotFound);
}

struct InMemory(TlsAcceptor);

impl Connector for InMemory {
    fn connect(&self, _: &str, _: u16) -> Connecting {
        let (near, far) = duplex(1 << 16);
        tokio::spawn(self.0.accept(far));
        Box::pin(async {
            tokio::time::sleep(Duration::from_secs(3)).await;
            Ok(Transport::new(near))
        })
    }
}

#[test]
fn a_simulated_network_with_its_own_ca_starts_no_thread_and_keeps_virtual_time() {
    let started = Arc::new(Mutex::new(0));
    let threads = started.clone();
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder
        .enable_time()
        .start_paused(true)
        .on_thread_start(move || *threads.lock().unwrap() += 1);
    let ca = Ca::new("ca");
    let net = ca.net().connector(InMemory(Arc::new(ca.server()).into()));
    let passed = builder
        .build()
        .unwrap()
        .block_on(check(&net, "wss://venue.test"))
        .unwrap();
    assert_eq!(
        (passed.connect(), passed.total()),
        (Duration::from_secs(3), Duration::from_secs(3))
    );
    assert_eq!(*started.lock().unwrap(), 0);
}
