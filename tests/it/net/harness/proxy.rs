//! A proxy that speaks HTTP, SOCKS4 and SOCKS5 on one port, and relays only to 127.0.0.1.

use std::{
    cell::RefCell,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    rc::Rc,
};

use actix_tether::net::Proxy;
use base64::{Engine, prelude::BASE64_STANDARD};
use rustls::ServerConfig;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::TcpStream,
};

use super::server::{Io, Seen, listen, read_head};

/// What a client asked for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Asked {
    /// `host:port` for a tunnel, and the whole URL for a forwarded request.
    pub(crate) target: String,
    pub(crate) login: Option<String>,
}

pub(crate) struct MockProxy {
    pub(crate) addr: SocketAddr,
    asked: Rc<RefCell<Vec<Asked>>>,
}

impl MockProxy {
    pub(crate) async fn start(tls: Option<ServerConfig>) -> Self {
        let asked = Rc::new(RefCell::new(Vec::new()));
        let log = asked.clone();
        let addr = listen("127.0.0.1", tls, async move |io, peer| {
            relay(io, peer, &log).await
        })
        .await;
        Self { addr, asked }
    }

    /// `prefix` is all that comes before the host, such as `socks5://user:password@`.
    pub(crate) fn proxy(&self, prefix: &str) -> Proxy {
        Proxy::new(&format!("{prefix}{}", self.addr)).unwrap()
    }

    pub(crate) fn take(&self) -> Vec<Asked> {
        self.asked.take()
    }
}

/// A handshake: what was asked, what to tell the client, and what to tell the server.
struct Opening(Asked, &'static [u8], String);

async fn relay(mut io: Box<dyn Io>, peer: SocketAddr, log: &RefCell<Vec<Asked>>) -> io::Result<()> {
    let Opening(asked, reply, request) = match io.read_u8().await? {
        4 => socks4(&mut io).await?,
        5 => socks5(&mut io).await?,
        first => http(&Seen {
            head: format!("{}{}", char::from(first), read_head(&mut io).await?),
            peer,
        }),
    };
    log.borrow_mut().push(asked.clone());
    if asked.target.starts_with('[') {
        return io.write_all(&[5, 8, 0, 1, 0, 0, 0, 0, 0, 0]).await;
    }
    let port = asked
        .target
        .rsplit([':'])
        .next()
        .unwrap()
        .split('/')
        .next()
        .unwrap();
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, port.parse().unwrap())).await?;
    io.write_all(reply).await?;
    io.flush().await?;
    server.write_all(request.as_bytes()).await?;
    copy_bidirectional(&mut io, &mut server).await.map(drop)
}

fn http(seen: &Seen) -> Opening {
    let target = seen.head.split(' ').nth(1).unwrap().to_owned();
    let token = seen
        .header("proxy-authorization")
        .map(|value| value.strip_prefix("Basic ").unwrap());
    let login =
        token.map(|token| String::from_utf8(BASE64_STANDARD.decode(token).unwrap()).unwrap());
    if seen.head.starts_with("CONNECT") {
        assert_eq!(seen.header("host"), Some(&*target));
        // A length on this reply must be ignored.
        let reply = b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 200 Open\nContent-Length: 7\n\n";
        return Opening(Asked { target, login }, reply, String::new());
    }
    let lines = seen.head.split_inclusive('\n');
    let request = lines
        .filter(|line| !line.to_lowercase().starts_with("proxy-"))
        .collect();
    Opening(Asked { target, login }, b"", request)
}

async fn socks4(io: &mut impl Io) -> io::Result<Opening> {
    assert_eq!(io.read_u8().await?, 1);
    let (port, ip) = (io.read_u16().await?, Ipv4Addr::from(io.read_u32().await?));
    let login = Some(terminated(io).await?).filter(|user| !user.is_empty());
    let host = match ip.octets() {
        [0, 0, 0, 1..=255] => terminated(io).await?,
        _ => ip.to_string(),
    };
    let target = format!("{host}:{port}");
    Ok(Opening(
        Asked { target, login },
        &[0, 90, 0, 0, 0, 0, 0, 0],
        String::new(),
    ))
}

async fn socks5(io: &mut impl Io) -> io::Result<Opening> {
    let mut login = None;
    if counted(io).await?.contains('\x02') {
        io.write_all(&[5, 2]).await?;
        assert_eq!(io.read_u8().await?, 1);
        login = Some(format!("{}:{}", counted(io).await?, counted(io).await?));
        io.write_all(&[1, 0]).await?;
    } else {
        io.write_all(&[5, 0]).await?;
    }
    // Each kind of request gets another kind of bound address in its reply.
    let (host, reply): (_, &[u8]) = match io.read_u32().await?.to_be_bytes() {
        [5, 1, 0, 1] => (
            Ipv4Addr::from(io.read_u32().await?).to_string(),
            b"\x05\0\0\x04sixteen bytes ip\0\0",
        ),
        [5, 1, 0, 3] => (counted(io).await?, b"\x05\0\0\x03\x05relay\0\0"),
        [5, 1, 0, 4] => (format!("[{}]", Ipv6Addr::from(io.read_u128().await?)), b""),
        other => panic!("not a CONNECT: {other:?}"),
    };
    let target = format!("{host}:{}", io.read_u16().await?);
    Ok(Opening(Asked { target, login }, reply, String::new()))
}

async fn terminated(io: &mut impl Io) -> io::Result<String> {
    let mut text = String::new();
    while let byte @ 1.. = io.read_u8().await? {
        text.push(byte.into());
    }
    Ok(text)
}

async fn counted(io: &mut impl Io) -> io::Result<String> {
    let mut bytes = vec![0; io.read_u8().await?.into()];
    io.read_exact(&mut bytes).await?;
    Ok(String::from_utf8(bytes).unwrap())
}
