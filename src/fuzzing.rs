//! Lets the targets in `.ci/fuzz/` reach crate-private parsers. It is not part of the public API.

use std::{cell::Cell, time::Duration};

use ::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use bytes::Bytes;
use futures::future::poll_fn;
use tokio::io::AsyncReadExt;

pub use crate::ws::checks::{Deflate, check_bytes, check_messages};
use crate::{
    ConfigError,
    http::ServerEvent,
    net::{
        self, Address, DialErrorKind, Dialed, Dialer, ExchangeErrorKind, Purpose, Schemes,
        decompress::Decoder, sse::Parser,
    },
    ws::handshake::Offer,
};

/// A whole HTTP/1.1 reply.
#[derive(Debug, PartialEq)]
pub struct Reply {
    /// Its final status.
    pub status: StatusCode,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body, still content-encoded.
    pub body: Vec<u8>,
}

/// Makes one request. Also says whether the connection could take another.
pub async fn exchange(
    net: &net::Config,
    method: Method,
) -> Result<(Reply, bool), ExchangeErrorKind> {
    let (address, dialed) = dial(net, "ws://venue.test").await;
    let link = net::h1::Link::new(dialed.expect("the connector gives a stream"));
    let (headers, wrote) = (HeaderMap::new(), Cell::new(false));
    let exchange = link.exchange(address.origin(), &method, "/", &headers, None, &wrote);
    let (head, mut rest) = exchange.await.map_err(|error| error.kind())?;
    let mut body = Vec::new();
    while let Some(chunk) = poll_fn(|cx| rest.poll_chunk(cx)).await {
        body.extend(chunk.map_err(|error| error.kind())?);
    }
    let reply = Reply {
        status: head.status,
        headers: head.headers,
        body,
    };
    Ok((reply, rest.into_link().is_some()))
}

/// Offers RFC 6455's sample key. Gives the agreed subprotocol, whether deflate was agreed, and
/// every byte after the head; or `None` if the upgrade fails.
pub async fn upgrade(
    net: &net::Config,
    subprotocols: &[String],
    deflate: bool,
) -> Option<(Option<String>, bool, Vec<u8>)> {
    let (address, dialed) = dial(net, "ws://venue.test").await;
    let upgrade = net::upgrade(dialed.ok()?.stream, &address, HeaderMap::new()).await;
    let net::Upgrade::Switched {
        headers,
        mut stream,
        leftover,
    } = upgrade.ok()?
    else {
        return None;
    };
    let offer = Offer {
        require_subprotocol: true,
        nonce: *b"the sample nonce",
        subprotocols,
        deflate,
    };
    let (agreed, mut rest) = (offer.check(&headers).ok()?, leftover.to_vec());
    stream.read_to_end(&mut rest).await.ok()?;
    Some((agreed.subprotocol, agreed.deflate, rest))
}

/// Dials a `ws://` URL through any proxy, and gives every byte that follows the proxy's replies.
pub async fn tunnel(net: &net::Config, url: &str) -> Result<Vec<u8>, DialErrorKind> {
    let (mut stream, mut rest) = (dial(net, url).await.1?.stream, Vec::new());
    let read = stream.read_to_end(&mut rest).await;
    read.map(|_| rest).map_err(|_| DialErrorKind::Connect)
}

async fn dial(net: &net::Config, url: &str) -> (Address, Result<Dialed, DialErrorKind>) {
    let address = Address::parse(url, Schemes::Ws).expect("the target gives a valid URL");
    let dialer = Dialer::new(net).expect("the target gives a valid config");
    let dialed = dialer.dial(address.origin(), Purpose::Upgrade).await;
    (address, dialed.map_err(|error| error.kind()))
}

/// The parts of an HTTP URL.
#[derive(Debug, PartialEq, Eq)]
pub struct Url {
    /// The scheme, host and port, as they are written.
    pub origin: String,
    /// The path and query, as they go on the wire.
    pub target: String,
    /// What a log would show.
    pub shown: String,
}

/// Parses an `http://` or `https://` URL.
pub fn url(text: &str) -> Result<Url, ConfigError> {
    Address::parse(text, Schemes::Http).map(|address| Url {
        origin: address.origin().to_string(),
        target: address.target().into(),
        shown: format!("{address:?}"),
    })
}

/// The wait that `Retry-After` asks for, in a reply from the first second of 1970.
pub fn retry_after(value: HeaderValue) -> Option<Duration> {
    let date = HeaderValue::from_static("Thu, 01 Jan 1970 00:00:00 GMT");
    let headers = [(header::RETRY_AFTER, value), (header::DATE, date)];
    net::retry_after(&HeaderMap::from_iter(headers))
}

/// Undoes `encoding`, handing each step's output to `take` until that returns false. Returns
/// whether the body was whole and valid.
pub fn decode(
    encoding: HeaderValue,
    chunks: Vec<Bytes>,
    mut take: impl FnMut(&[u8]) -> bool,
) -> bool {
    let headers = HeaderMap::from_iter([(header::CONTENT_ENCODING, encoding)]);
    let mut decoder = Decoder::new(&headers);
    for chunk in chunks {
        decoder.push(chunk);
        while let Some(piece) = decoder.step().transpose() {
            if !piece.is_ok_and(|piece| take(&piece)) {
                return false;
            }
        }
    }
    decoder.finish().is_ok()
}

/// The server-sent events in `chunks`, with `None` for each that is over `limit`.
pub fn events(chunks: Vec<Bytes>, limit: usize) -> Vec<Option<ServerEvent>> {
    let (mut parser, mut events) = (Parser::new(limit, None), Vec::new());
    for chunk in chunks {
        let mut rest = &chunk[..];
        while let Some(event) = parser.next(&mut rest).transpose() {
            events.push(event.ok().map(ServerEvent::new));
        }
    }
    events
}
