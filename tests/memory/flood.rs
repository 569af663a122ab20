//! A peer in memory that floods and does not listen. Unlike the kit's venue it keeps no record, so
//! the memory that a test sees is the client's.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use actix_tether::{
    http,
    net::{self, Connecting, Connector, Transport},
    ws,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, copy, duplex, sink};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use super::KIB;

const PIPE: usize = 128 * KIB;

#[derive(Clone)]
pub(crate) struct Flood {
    upgrades: bool,
    reads: bool,
    start: Arc<[u8]>,
    /// Whole units, about a pipe's worth.
    block: Arc<[u8]>,
    total: usize,
    written: Arc<AtomicUsize>,
}

impl Flood {
    /// Answers a request with `start`, repeats `unit` for at least `total` bytes, and goes mute.
    pub(crate) fn raw(start: &[u8], unit: &[u8], total: usize) -> Self {
        Self {
            upgrades: false,
            reads: false,
            start: start.into(),
            block: unit.repeat(PIPE.div_ceil(unit.len())).into(),
            total,
            written: Arc::default(),
        }
    }

    /// The same, after accepting an upgrade.
    pub(crate) fn frames(start: &[u8], unit: &[u8], total: usize) -> Self {
        Self {
            upgrades: true,
            ..Self::raw(start, unit, total)
        }
    }

    /// Discards what the client sends after the flood, and so ends when the client has gone.
    pub(crate) fn reading(mut self) -> Self {
        self.reads = true;
        self
    }

    pub(crate) fn ws(&self) -> ws::Config {
        let config = ws::Config::new("ws://flood.test").unwrap();
        config.net(self.net()).deflate(true).max_reconnects(0)
    }

    pub(crate) fn http(&self) -> http::Config {
        let config = http::Config::new("http://flood.test").unwrap();
        config.net(self.net()).max_retries(0)
    }

    pub(crate) fn net(&self) -> net::Config {
        net::Config::new().connector(self.clone())
    }

    /// How much of the repeated part the client has let through.
    pub(crate) fn written(&self) -> usize {
        self.written.load(Relaxed)
    }

    async fn serve(self, mut pipe: DuplexStream) -> std::io::Result<()> {
        let mut request = String::new();
        while !request.ends_with("\r\n\r\n") {
            request.push(pipe.read_u8().await?.into());
        }
        if self.upgrades {
            let mut headers = request.lines().filter_map(|line| line.split_once(": "));
            let key = headers.find(|(name, _)| name.eq_ignore_ascii_case("sec-websocket-key"));
            let accept = derive_accept_key(key.unwrap().1.as_bytes());
            let head = format!(
                "HTTP/1.1 101\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\
                 Sec-WebSocket-Extensions: permessage-deflate\r\n\
                 Sec-WebSocket-Accept: {accept}\r\n\r\n"
            );
            pipe.write_all(head.as_bytes()).await?;
        }
        pipe.write_all(&self.start).await?;
        while self.written() < self.total {
            pipe.write_all(&self.block).await?;
            self.written.fetch_add(self.block.len(), Relaxed);
        }
        match self.reads {
            true => copy(&mut pipe, &mut sink()).await.map(drop),
            false => std::future::pending().await,
        }
    }
}

impl Connector for Flood {
    fn connect(&self, _: &str, _: u16) -> Connecting {
        let (client, server) = duplex(PIPE);
        actix::spawn(self.clone().serve(server));
        Box::pin(async { Ok(Transport::new(client)) })
    }
}

/// The header of a server's frame that starts with the byte `lead`.
pub(crate) fn header(lead: u8, len: usize) -> Vec<u8> {
    let length = (len as u64).to_be_bytes();
    match len {
        0..126 => vec![lead, length[7]],
        126..65_536 => vec![lead, 126, length[6], length[7]],
        _ => [&[lead, 127], &length[..]].concat(),
    }
}

pub(crate) fn frame(lead: u8, payload: &[u8]) -> Vec<u8> {
    [&header(lead, payload.len()), payload].concat()
}
