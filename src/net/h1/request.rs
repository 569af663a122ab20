//! Everything that touches awc: lending it a connection, and putting a request in its types.

use std::{
    cell::{Cell, RefCell},
    convert::Infallible,
    fmt, io, mem,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
    time::{SystemTime, UNIX_EPOCH},
};

use ::http::{
    HeaderMap, HeaderName, HeaderValue, Method,
    header::{CONNECTION, DATE, EXPECT, HOST, PROXY_AUTHORIZATION},
};
use actix_http::{
    ConnectionType, Payload, RequestHead, RequestHeadType, ResponseHead, Uri,
    body::{BodySize, MessageBody},
    header::{self as old, TryIntoHeaderValue},
};
use actix_rt::net::{ActixStream, Ready};
use actix_service::{Service, fn_service};
use actix_tls::connect::{ConnectError, ConnectInfo, Connection};
use awc::error::SendRequestError;
use bytes::{Buf, Bytes};
use futures::{
    FutureExt,
    future::{self, LocalBoxFuture, poll_fn},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    task::coop::unconstrained,
};

use super::wire::Wire;
use crate::net::{
    ExchangeError, ExchangeErrorKind, Origin, address::wire_target, headers::lists, stream::Forward,
};

/// awc copies each piece of a body into its write buffer.
pub(super) const PIECE: usize = 64 * 1024;

pub(super) type SharedWire = Rc<RefCell<Wire>>;

pub(in crate::net) struct Request {
    head: Rc<RequestHead>,
    body: Pieces,
}

/// A connection's last request head. What the next has in common with it, which is usually the
/// headers, need not be put in awc's types again.
#[derive(Default)]
pub(in crate::net) struct LastHead {
    headers: Vec<(HeaderName, HeaderValue)>,
    head: Option<Rc<RequestHead>>,
    /// The second that we last put in its `Date`.
    dated: Option<u64>,
}

impl LastHead {
    /// Only its method and URI are left to set.
    fn with_headers(
        &mut self,
        origin: &Origin,
        headers: &HeaderMap,
        forward: Option<&Forward>,
    ) -> Option<&mut Rc<RequestHead>> {
        let last = self.headers.iter().map(|(name, value)| (name, value));
        let is_same = last.eq(headers);
        let head = self.head.take();
        let mut head = match head.filter(|_| is_same) {
            Some(head) => head,
            None => {
                self.dated = None;
                self.headers.clear();
                self.headers
                    .extend(headers.iter().map(|(k, v)| (k.clone(), v.clone())));
                Rc::new(convert(origin, headers, forward)?)
            }
        };
        // awc insists on a `Date`, and would format one for each request.
        let now = SystemTime::now();
        let second = now.duration_since(UNIX_EPOCH).map(|it| it.as_secs()).ok();
        if mem::replace(&mut self.dated, second) != second && !headers.contains_key(DATE) {
            let date = old::HttpDate::from(now).try_into_value().ok()?;
            Rc::make_mut(&mut head).headers.insert(old::DATE, date);
        }
        Some(self.head.insert(head))
    }
}

fn convert(origin: &Origin, headers: &HeaderMap, forward: Option<&Forward>) -> Option<RequestHead> {
    let mut head = RequestHead::default();
    if lists(headers, CONNECTION, "close") {
        head.set_connection_type(ConnectionType::Close);
    }

    let host = (!headers.contains_key(HOST)).then(|| (HOST, origin.authority().as_bytes()));
    let login = forward.and_then(|forward| forward.authorization.as_ref());
    let login = login
        .filter(|_| !headers.contains_key(PROXY_AUTHORIZATION))
        .map(|value| (PROXY_AUTHORIZATION, HeaderValue::as_bytes(value)));
    // The body is sent at once. Given `Expect`, awc would wait for a 100 that it is never shown.
    let given = headers
        .iter()
        .filter(|(name, _)| **name != EXPECT)
        .map(|(name, value)| (name, value.as_bytes()));
    let added = [&host, &login]
        .into_iter()
        .flatten()
        .map(|(name, value)| (name, *value));
    for (name, value) in added.chain(given) {
        let converted = old::HeaderName::from_bytes(name.as_ref())
            .ok()
            .zip(old::HeaderValue::from_bytes(value).ok());
        let (name, value) = converted?;
        head.headers.append(name, value);
    }
    Some(head)
}

impl Request {
    pub(in crate::net) fn new(
        origin: &Origin,
        method: &Method,
        target: &str,
        headers: &HeaderMap,
        body: Option<Bytes>,
        forward: Option<&Forward>,
        last: &mut LastHead,
    ) -> Result<Self, ExchangeError> {
        let invalid = |what| ExchangeError::new(ExchangeErrorKind::Request, what);
        let shared = last.with_headers(origin, headers, forward);
        let shared = shared.ok_or_else(|| invalid("a header is invalid"))?;
        let head = Rc::make_mut(shared);
        if head.method != method.as_str() {
            head.method = actix_http::Method::from_bytes(method.as_str().as_bytes())
                .map_err(|_| invalid("the method is invalid"))?;
        }
        let written = head.uri.path_and_query().map(|it| it.as_str());
        if forward.is_some() || written != Some(target) {
            head.uri = uri(forward.map(|_| origin), target)
                .ok_or_else(|| invalid("the path and query are over 64 KiB"))?;
        }

        let body = match body {
            Some(body) if *method == Method::HEAD && !body.is_empty() => {
                return Err(invalid("a HEAD request cannot have a body"));
            }
            // Servers answer 411 when these have no length.
            None if matches!(*method, Method::POST | Method::PUT | Method::PATCH) => {
                Some(Bytes::new())
            }
            body => body,
        };
        Ok(Self {
            head: shared.clone(),
            body: body.map_or(Pieces::None, Pieces::Whole),
        })
    }

    pub(in crate::net) fn upgrading(mut self) -> Self {
        let head = Rc::make_mut(&mut self.head);
        head.set_connection_type(ConnectionType::Upgrade);
        // Small embedded servers compare these names exactly.
        head.set_camel_case_headers(true);
        self
    }

    /// Makes it the head of a body that a `Writer` sends.
    pub(super) fn announcing(mut self, length: Option<u64>) -> Self {
        let head = Rc::make_mut(&mut self.head);
        // Only so does awc leave the framing, and its headers, to us.
        head.no_chunking(true);
        let chunked = old::HeaderValue::from_static("chunked");
        match length {
            Some(length) => head.headers.insert(old::CONTENT_LENGTH, length.into()),
            None => head.headers.insert(old::TRANSFER_ENCODING, chunked),
        };
        self.body = Pieces::Announced;
        self
    }

    pub(super) fn closes(&self) -> bool {
        self.head.connection_type() == ConnectionType::Close
    }

    /// Resolves when awc turns from the request to the reply, which is left to `wire`.
    pub(super) async fn send(self, wire: &SharedWire) -> Result<(), ExchangeError> {
        wire.borrow_mut()
            .begin(self.head.method == actix_http::Method::HEAD);
        let is_upgrade = self.head.connection_type() == ConnectionType::Upgrade;
        let io = AwcIo(wire.clone(), is_upgrade.then(Bytes::new));
        let mut sending = AWC.with(|send| send(io, self));
        poll_fn(|cx| match sending.poll_unpin(cx) {
            Poll::Ready(_) => Poll::Ready(Err(wire.borrow_mut().take_failure())),
            Poll::Pending if wire.borrow().is_requested() => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        })
        .await
    }
}

/// awc writes only the path and query of a URI, so a proxy's whole URL has to pose as those.
fn uri(absolute: Option<&Origin>, target: &str) -> Option<Uri> {
    let mut parts = Uri::default().into_parts();
    let mut text = wire_target(target);
    if let Some(origin) = absolute {
        text.insert_str(0, &origin.to_string());
    }
    // Longer text would overflow the 16-bit offset of the query.
    parts.path_and_query = Some(
        (text.len() < usize::from(u16::MAX))
            .then(|| text.try_into())?
            .ok()?,
    );
    Uri::from_parts(parts).ok()
}

thread_local! {
    static AWC: Box<dyn Fn(AwcIo, Request) -> Reply> = sender();
}

type Reply = LocalBoxFuture<'static, Result<(ResponseHead, Payload), SendRequestError>>;

/// awc takes connections only from a connector, so this one hands over the one that it was just given.
fn sender() -> Box<dyn Fn(AwcIo, Request) -> Reply> {
    let next = Rc::new(Cell::new(None));
    let given = next.clone();
    let connector = fn_service(move |_: ConnectInfo<Uri>| {
        let io = given.take().ok_or(ConnectError::Unresolved);
        future::ready(io.map(|io| Connection::new(Uri::default(), io)))
    });
    let service = awc::Connector::new().connector(connector).limit(0).finish();
    let uri = Uri::from_static("http://lent");
    Box::new(move |io, request| {
        next.set(Some(io));
        let connecting = service.call(awc::Connect {
            uri: uri.clone(),
            addr: None,
        });
        let connection = unconstrained(connecting)
            .now_or_never()
            .and_then(Result::ok);
        connection
            .expect("an unlimited pool with a ready connector neither waits nor fails")
            .send_request(RequestHeadType::Rc(request.head, None), request.body)
    })
}

enum Pieces {
    None,
    Whole(Bytes),
    /// A stream of one empty piece. For one that ends at once, awc would write a length of 0.
    Announced,
}

impl MessageBody for Pieces {
    type Error = Infallible;

    fn size(&self) -> BodySize {
        match self {
            Self::None => BodySize::None,
            Self::Whole(body) => BodySize::Sized(body.len() as u64),
            Self::Announced => BodySize::Stream,
        }
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Infallible>>> {
        Poll::Ready(match &mut *self {
            Self::Whole(rest) if !rest.is_empty() => Some(Ok(rest.split_to(rest.len().min(PIECE)))),
            Self::Whole(_) | Self::None => None,
            Self::Announced => {
                *self = Self::None;
                Some(Ok(Bytes::new()))
            }
        })
    }
}

/// awc's handle on a wire. Dropping or shutting it leaves the connection open.
/// For an upgrade, it also holds what is unwritten of the respelled head.
struct AwcIo(SharedWire, Option<Bytes>);

/// awc's camel case gives `Sec-Websocket-Key`, where RFC 6455 has `Sec-WebSocket-Key`.
fn respell(head: &[u8]) -> Bytes {
    let mut spelled = Vec::with_capacity(head.len());
    for line in head.split_inclusive(|&byte| byte == b'\n') {
        match line.strip_prefix(b"Sec-Websocket-") {
            Some(rest) => spelled.extend(b"Sec-WebSocket-".iter().chain(rest)),
            None => spelled.extend(line),
        }
    }
    spelled.into()
}

/// The first read ends awc's part, so it needs no wake-up.
impl AsyncRead for AwcIo {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.0.borrow_mut().set_requested();
        Poll::Pending
    }
}

impl AsyncWrite for AwcIo {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self(wire, spelled) = self.get_mut();
        let Some(rest) = spelled else {
            return wire.borrow_mut().poll_write(cx, buf);
        };
        // awc offers the whole head first, and then what is left of it.
        if rest.is_empty() {
            *rest = respell(buf);
        }
        let count = ready!(wire.borrow_mut().poll_write(cx, rest))?;
        rest.advance(count);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.borrow_mut().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Only awc's own TLS asks about readiness, and it is never used.
impl ActixStream for AwcIo {
    fn poll_read_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::READABLE))
    }

    fn poll_write_ready(&self, _: &mut Context<'_>) -> Poll<io::Result<Ready>> {
        Poll::Ready(Ok(Ready::WRITABLE))
    }
}

impl fmt::Debug for AwcIo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AwcIo")
    }
}
