//! A proxy's failures say whose fault they are, and never show its password.

use actix_tether::{
    ConfigErrorKind,
    net::{
        DialErrorKind::{self, ProxyAuth, ProxyRefused, TimedOut},
        Proxy,
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpSocket,
};

use super::harness::{PATIENCE, listen};

const BROKEN: DialErrorKind = DialErrorKind::Proxy;
const TARGET: &str = "wss://127.0.0.1:1";

#[actix_rt::test]
async fn each_refusal_has_its_kind_and_says_whether_waiting_helps() {
    let endless = [&b"HTTP/1.1 200 OK\r\n"[..], &b"A: b\r\n".repeat(52_000)].concat();
    let cases: [(_, &[u8], _, _, _); 17] = [
        (
            "http",
            b"HTTP/1.1 407 No\r\n\r\n",
            ProxyAuth,
            true,
            "rejected the credentials",
        ),
        (
            "http",
            b"HTTP/1.0 401 No\r\n\r\n",
            ProxyAuth,
            true,
            "rejected the credentials",
        ),
        (
            "http",
            b"HTTP/1.1 403 No\r\n\r\n",
            ProxyRefused,
            true,
            "403",
        ),
        (
            "http",
            b"HTTP/1.1 502 No\r\n\r\n",
            ProxyRefused,
            false,
            "502",
        ),
        ("http", b"HTTP/1.1 200 OK\r\n", BROKEN, false, "closed"),
        ("http", b"\x05\xff", BROKEN, false, "not HTTP"),
        ("http", &endless, BROKEN, false, "300 KiB"),
        (
            "socks4",
            b"\0\x5b\0\0\0\0\0\0",
            ProxyRefused,
            false,
            "rejected",
        ),
        (
            "socks4",
            b"\0\x5d\0\0\0\0\0\0",
            ProxyAuth,
            true,
            "credentials",
        ),
        ("socks4", b"HTTP/1.1 400", BROKEN, false, "not SOCKS4"),
        ("socks5", b"\x05\xff", ProxyAuth, true, "does not take"),
        (
            "socks5",
            b"\x05\x02\x01\x01",
            ProxyAuth,
            true,
            "rejected the credentials",
        ),
        (
            "socks5",
            b"\x05\0\x05\x02",
            ProxyRefused,
            true,
            "not allowed",
        ),
        (
            "socks5",
            b"\x05\0\x05\x05",
            ProxyRefused,
            false,
            "connection refused",
        ),
        (
            "socks5",
            b"\x05\0\x05\0\0\x09",
            BROKEN,
            false,
            "unknown kind",
        ),
        (
            "socks5",
            b"\x05\0\x05\0\0\x03\xffcut",
            BROKEN,
            false,
            "closed",
        ),
        ("socks5", b"HTTP/1.1 400", BROKEN, false, "not SOCKS5"),
    ];
    for (scheme, reply, kind, permanent, words) in cases {
        let reply = reply.to_vec();
        let addr = listen("127.0.0.1", None, async move |mut io, _| {
            io.write_all(&reply).await?;
            io.shutdown().await?;
            io.read_to_end(&mut Vec::new()).await.map(drop)
        })
        .await;
        let proxy = Proxy::new(&format!("{scheme}://bot:hunter2@{addr}")).unwrap();
        let error = proxy.check(TARGET, PATIENCE).await.unwrap_err();
        assert_eq!(
            (error.kind(), error.is_permanent()),
            (kind, permanent),
            "{error}"
        );
        assert!(error.to_string().contains(words), "{error}");
        assert!(!format!("{error} {error:?} {proxy} {proxy:?}").contains("hunter2"));
    }
}

#[actix_rt::test]
async fn a_dead_or_silent_proxy_is_blamed_rather_than_the_server() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let proxy = Proxy::new(&socket.local_addr().unwrap().to_string()).unwrap();
    let error = proxy.check(TARGET, PATIENCE).await.unwrap_err();
    assert_eq!((error.kind(), error.is_permanent()), (BROKEN, false));

    let _silent = socket.listen(1).unwrap();
    let error = proxy
        .check(TARGET, std::time::Duration::from_millis(20))
        .await
        .unwrap_err();
    assert_eq!(error.kind(), TimedOut);
    assert!(error.to_string().contains(&proxy.to_string()), "{error}");
}

#[test]
fn a_bad_proxy_is_refused_without_being_quoted() {
    let long = format!("socks5://hunter2:{}@h", "x".repeat(256));
    for (url, kind) in [
        ("", ConfigErrorKind::Missing),
        ("ftp://bot:hunter2@h", ConfigErrorKind::Unsupported),
        ("http://bot:12/hunter2@h", ConfigErrorKind::Malformed),
        ("http://a%3Ab:hunter2@h", ConfigErrorKind::Malformed),
        ("socks4://hunter2%00@h", ConfigErrorKind::Malformed),
        (&long, ConfigErrorKind::Malformed),
    ] {
        let error = Proxy::new(url).unwrap_err();
        assert_eq!((error.setting(), error.kind()), ("proxy", kind), "{url}");
        assert!(!format!("{error} {error:?}").contains("hunter2"));
    }
}
