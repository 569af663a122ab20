//! Loopback servers that end with the test's runtime.

use std::{cell::RefCell, io, net::SocketAddr, rc::Rc, sync::Arc};

use futures::StreamExt;
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpListener,
};
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{handshake::derive_accept_key, protocol::Role},
};

pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

/// Runs `serve` for each connection, after any TLS.
pub(crate) async fn listen(
    ip: &str,
    tls: Option<ServerConfig>,
    serve: impl AsyncFn(Box<dyn Io>, SocketAddr) -> io::Result<()> + 'static,
) -> SocketAddr {
    let listener = TcpListener::bind((ip, 0)).await.unwrap();
    let addr = listener.local_addr().unwrap();
    let (tls, serve) = (
        tls.map(|tls| TlsAcceptor::from(Arc::new(tls))),
        Rc::new(serve),
    );
    actix_rt::spawn(async move {
        while let Ok((socket, peer)) = listener.accept().await {
            // Or a reply could still be held back when a hang-up resets the connection.
            socket.set_nodelay(true).unwrap();
            let (tls, serve) = (tls.clone(), serve.clone());
            actix_rt::spawn(async move {
                let Some(tls) = tls else {
                    return serve(Box::new(socket), peer).await;
                };
                match tls.accept(socket).into_fallible().await {
                    Ok(stream) => serve(Box::new(stream), peer).await,
                    // Closing with unread input would reset the connection and lose the alert.
                    Err((_, mut socket)) => socket.read_to_end(&mut Vec::new()).await.map(drop),
                }
            });
        }
    });
    addr
}

/// Answers each request with `reply`, and drops the connection with no TLS close_notify.
pub(crate) async fn canned(tls: Option<ServerConfig>, reply: impl Into<Vec<u8>>) -> SocketAddr {
    let reply = reply.into();
    listen("127.0.0.1", tls, async move |mut io, _| {
        read_head(&mut io).await?;
        io.write_all(&reply).await?;
        io.flush().await
    })
    .await
}

pub(crate) async fn read_head(io: &mut impl Io) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(io.read_u8().await?.into());
    }
    Ok(head)
}

/// A request as it arrived.
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    pub(crate) head: String,
    pub(crate) peer: SocketAddr,
}

impl Seen {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(": "));
        fields
            .find(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }
}

/// Says `hello` to requests, and echoes on WebSockets.
pub(crate) struct Server {
    pub(crate) addr: SocketAddr,
    secure: bool,
    seen: Rc<RefCell<Vec<Seen>>>,
}

impl Server {
    pub(crate) async fn start(tls: impl Into<Option<ServerConfig>>) -> Self {
        Self::start_on("127.0.0.1", tls.into()).await
    }

    pub(crate) async fn start_on(ip: &str, tls: Option<ServerConfig>) -> Self {
        let (secure, seen) = (tls.is_some(), Rc::new(RefCell::new(Vec::new())));
        let log = seen.clone();
        let addr = listen(ip, tls, async move |io, peer| serve(io, peer, &log).await).await;
        Self { addr, secure, seen }
    }

    /// `scheme` is `http` or `ws`, and gains its `s` here.
    pub(crate) fn url(&self, scheme: &str, host: &str) -> String {
        let s = if self.secure { "s" } else { "" };
        format!("{scheme}{s}://{host}:{}", self.addr.port())
    }

    pub(crate) fn seen(&self) -> Vec<Seen> {
        self.seen.borrow().clone()
    }
}

async fn serve(mut io: Box<dyn Io>, peer: SocketAddr, log: &RefCell<Vec<Seen>>) -> io::Result<()> {
    loop {
        let seen = Seen {
            head: read_head(&mut io).await?,
            peer,
        };
        log.borrow_mut().push(seen.clone());
        if let Some(key) = seen.header("sec-websocket-key") {
            let accept = derive_accept_key(key.as_bytes());
            let reply = format!(
                "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 101 Switching Protocols\r\n\
                 Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: {accept}\r\n\r\n"
            );
            io.write_all(reply.as_bytes()).await?;
            io.flush().await?;
            let (sink, messages) = WebSocketStream::from_raw_socket(io, Role::Server, None)
                .await
                .split();
            return messages.forward(sink).await.map_err(io::Error::other);
        }
        let length = seen
            .header("content-length")
            .map_or(0, |length| length.parse().unwrap());
        io.read_exact(&mut vec![0; length]).await?;
        io.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello")
            .await?;
        io.flush().await?;
    }
}
