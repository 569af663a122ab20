//! What servers and proxies answer: HTTP/1.1 heads and bodies, upgrades, CONNECT and SOCKS.

#![no_main]

use std::{
    io,
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
};

use actix_rt::{System, SystemRunner};
use actix_tether::{
    fuzzing::{exchange, tunnel, upgrade},
    http::Method,
    net::{self, Connecting, Connector, Proxy, Transport},
};
use tokio::io::{AsyncRead, ReadBuf, join, sink};

const ONE_READ: [u8; 3] = [u8::MAX; 3];
const CHUNKED: &[u8] = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
/// Beginnings that random bytes would take long to find.
const HEADS: [&[u8]; 8] = [
    b"",
    b"HTTP/1.1 ",
    b"HTTP/1.0 200 OK\r\nConnection: ",
    b"HTTP/1.1 200 OK\r\nContent-Length: ",
    b"HTTP/1.1 200 OK\r\nTransfer-Encoding: ",
    b"HTTP/1.1 204\r\n",
    b"HTTP/1.1 103\r\n\r\nHTTP/1.1 ",
    CHUNKED,
];
const SWITCHING: &[u8] = b"HTTP/1.1 101\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\
    Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n";
const AGREEMENTS: [&[u8]; 4] = [
    b"",
    b"Sec-WebSocket-Protocol: ",
    b"Sec-WebSocket-Extensions: permessage-deflate",
    b"Sec-WebSocket-Extensions: permessage-deflate; server_max_window_bits=",
];
/// None of these resolves a name here.
const PROXIES: [&str; 4] = [
    "http://proxy.test",
    "socks4a://proxy.test",
    "socks5h://proxy.test",
    "socks5h://user:password@proxy.test",
];

thread_local! {
    static SYSTEM: SystemRunner = System::new();
}

libfuzzer_sys::fuzz_target!(|input: (u8, u8, [u8; 3], &[u8])| {
    let (mode, choice, reads, bytes) = input;
    let choice = usize::from(choice);
    SYSTEM.with(|system| {
        system.block_on(async {
            match mode % 5 {
                0 => any_reply(Method::GET, [HEADS[choice % 8], bytes].concat(), reads).await,
                1 => any_reply(Method::HEAD, [HEADS[choice % 8], bytes].concat(), reads).await,
                2 => chunked_body(bytes, 1 + choice, reads).await,
                3 => upgrade_reply(choice, bytes, reads).await,
                _ => proxy_reply(choice, bytes, reads).await,
            }
            // awc leaves a task behind for each exchange, which ends when it is next polled.
            tokio::task::yield_now().await;
        });
    });
});

/// Any split gives the same reply, and a connection is kept only if nothing is left over.
async fn any_reply(method: Method, bytes: Vec<u8>, reads: [u8; 3]) {
    let whole = exchange(&Peer::new(&bytes, ONE_READ).net(), method.clone()).await;
    let peer = Peer::new(&bytes, reads);
    let split = exchange(&peer.net(), method.clone()).await;
    assert_eq!(
        whole.as_ref().map(|(reply, _)| reply),
        split.as_ref().map(|(reply, _)| reply)
    );
    if let Ok((reply, true)) = split {
        let read = &bytes[..peer.0.lock().unwrap().at];
        let exact = exchange(&Peer::new(read, ONE_READ).net(), method.clone()).await;
        assert_eq!(exact, Ok((reply, true)));
        let short = Peer::new(&read[..read.len() - 1], reads);
        assert!(exchange(&short.net(), method).await.is_err());
    }
}

async fn chunked_body(body: &[u8], size: usize, reads: [u8; 3]) {
    let mut bytes = CHUNKED.to_vec();
    for chunk in body.chunks(size).chain([&[][..]]) {
        bytes.extend(
            [
                format!("{:x};a=b\r\n", chunk.len()).as_bytes(),
                chunk,
                b"\r\n",
            ]
            .concat(),
        );
    }
    let exchanged = exchange(&Peer::new(&bytes, reads).net(), Method::GET).await;
    let (reply, reusable) = exchanged.unwrap();
    assert_eq!((&reply.body[..], reusable), (body, true));
}

/// Only what was offered is agreed, and the frames behind the head are untouched.
async fn upgrade_reply(choice: usize, bytes: &[u8], reads: [u8; 3]) {
    let bytes = [SWITCHING, AGREEMENTS[choice % 4], bytes].concat();
    let offered = Vec::from_iter((choice & 4 != 0).then(|| "v1".to_owned()));
    let deflate = choice & 8 != 0;
    let whole = upgrade(&Peer::new(&bytes, ONE_READ).net(), &offered, deflate).await;
    let split = upgrade(&Peer::new(&bytes, reads).net(), &offered, deflate).await;
    assert_eq!(whole, split);
    if let Some((subprotocol, inflates, rest)) = whole {
        assert_eq!(subprotocol.as_ref(), offered.first());
        assert!(deflate || !inflates);
        let is_head = |end: &usize| matches!(bytes[..*end], [.., 10, 10] | [.., 10, 13, 10]);
        assert_eq!(rest, bytes[(0..=bytes.len()).find(is_head).unwrap()..]);
    }
}

/// A tunnel opens on the last byte of the proxy's reply, and takes none of the server's.
async fn proxy_reply(choice: usize, bytes: &[u8], reads: [u8; 3]) {
    let proxy = Proxy::new(PROXIES[choice % 4]).unwrap();
    let start = HEADS[if choice.is_multiple_of(4) {
        choice / 4 % 8
    } else {
        0
    }];
    let bytes = [start, bytes].concat();
    let open = async |bytes: &[u8], reads| {
        let net = Peer::new(bytes, reads).net().proxy(proxy.clone());
        tunnel(&net, "ws://venue.test").await
    };
    let whole = open(&bytes, ONE_READ).await;
    assert_eq!(whole, open(&bytes, reads).await);
    if let Ok(rest) = whole {
        let reply = bytes.strip_suffix(&rest[..]).unwrap();
        assert_eq!(open(reply, reads).await, Ok(Vec::new()));
        assert!(open(&reply[..reply.len() - 1], reads).await.is_err());
    }
}

/// Plays bytes back in reads of the given sizes, where 255 means all, and then hangs up.
#[derive(Clone)]
struct Peer(Arc<Mutex<Script>>);

struct Script {
    bytes: Vec<u8>,
    at: usize,
    reads: [u8; 3],
}

impl Peer {
    fn new(bytes: &[u8], reads: [u8; 3]) -> Self {
        let (bytes, at) = (bytes.to_vec(), 0);
        Self(Arc::new(Mutex::new(Script { bytes, at, reads })))
    }

    fn net(&self) -> net::Config {
        net::Config::new().connector(self.clone())
    }
}

impl Connector for Peer {
    fn connect(&self, _: &str, _: u16) -> Connecting {
        let transport = Transport::new(join(self.clone(), sink()));
        Box::pin(async { Ok(transport) })
    }
}

impl AsyncRead for Peer {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Script { bytes, at, reads } = &mut *self.0.lock().unwrap();
        reads.rotate_left(1);
        let size = match reads[0] {
            u8::MAX => usize::MAX,
            size => 1 + usize::from(size),
        };
        let size = size.min(out.remaining()).min(bytes.len() - *at);
        out.put_slice(&bytes[*at..][..size]);
        *at += size;
        Poll::Ready(Ok(()))
    }
}
