//! One HTTP/1.1 exchange, on a connection that the caller pools. awc writes, and `wire` reads.

mod framing;
mod head;
mod request;
mod wire;
mod writer;

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    task::{Context, Poll},
};

use ::http::{HeaderMap, Method, StatusCode};
use bytes::Bytes;
use futures::future::poll_fn;

pub(crate) use self::{head::Head, wire::UPLOAD_STALL, writer::Writer};
pub(super) use self::{
    head::HeadReader,
    request::{LastHead, Request},
};
use self::{request::SharedWire, wire::Wire};
use super::{Dialed, ExchangeError, Origin, Stream, stream::Forward};

/// An HTTP/1.1 connection between exchanges. It is small, as each step of one moves it.
pub(crate) struct Link {
    wire: SharedWire,
    forward: Option<Box<Forward>>,
    last: Box<LastHead>,
}

impl Link {
    pub(crate) fn new(dialed: Dialed) -> Self {
        Self {
            forward: dialed.forward.map(Box::new),
            ..Self::direct(dialed.stream)
        }
    }

    /// Ready, for good, once the idle connection has ended, failed or sent stray bytes.
    pub(crate) fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.wire.borrow_mut().poll_closed(cx)
    }

    /// Sends a request and waits for the final head. `wrote` is set before its first byte leaves.
    ///
    /// `Host` is added if it is absent. `Content-Length` follows from `body`, and `Expect` is dropped.
    pub(crate) async fn exchange(
        mut self,
        origin: &Origin,
        method: &Method,
        target: &str,
        headers: &HeaderMap,
        body: Option<Bytes>,
        wrote: &Cell<bool>,
    ) -> Result<(Head, Body), ExchangeError> {
        let (forward, last) = (self.forward.as_deref(), &mut *self.last);
        let request = Request::new(origin, method, target, headers, body, forward, last)?;
        wrote.set(true);
        self.send(request).await.and_then(unswitched)
    }

    /// Like [`exchange`](Self::exchange), but it sends only the head. The caller writes the body,
    /// which is chunked if it has no `length`, and awaits the reply meanwhile.
    pub(crate) async fn upload(
        mut self,
        origin: &Origin,
        method: &Method,
        target: &str,
        headers: &HeaderMap,
        length: Option<u64>,
        wrote: &Cell<bool>,
    ) -> Result<
        (
            Writer,
            impl Future<Output = Result<(Head, Body), ExchangeError>> + use<>,
        ),
        ExchangeError,
    > {
        let (forward, last) = (self.forward.as_deref(), &mut *self.last);
        let request = Request::new(origin, method, target, headers, None, forward, last)?;
        let reusable = !request.closes();
        wrote.set(true);
        request.announcing(length).send(&self.wire).await?;
        let writer = Writer::new(self.wire.clone(), length.is_none());
        let reply = async move {
            let head = poll_fn(|cx| self.wire.borrow_mut().poll_head(cx)).await?;
            let link = self;
            unswitched((head, Body { link, reusable }))
        };
        Ok((writer, reply))
    }

    pub(super) fn direct(stream: Stream) -> Self {
        Self {
            wire: Rc::new(RefCell::new(Wire::new(stream))),
            forward: None,
            last: Box::default(),
        }
    }

    pub(super) async fn send(self, request: Request) -> Result<(Head, Body), ExchangeError> {
        let reusable = !request.closes();
        request.send(&self.wire).await?;
        let head = poll_fn(|cx| self.wire.borrow_mut().poll_head(cx)).await?;
        let link = self;
        Ok((head, Body { link, reusable }))
    }
}

opaque_debug!(Link);

fn unswitched(reply: (Head, Body)) -> Result<(Head, Body), ExchangeError> {
    match reply.0.status {
        StatusCode::SWITCHING_PROTOCOLS => Err(ExchangeError::malformed(
            "the server switched protocols unasked",
        )),
        _ => Ok(reply),
    }
}

/// The body of a reply. Dropping it closes the connection.
pub(crate) struct Body {
    link: Link,
    reusable: bool,
}

impl Body {
    /// The next bytes, still content-encoded. A body that is cut short ends in an error.
    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, ExchangeError>>> {
        self.link.wire.borrow_mut().poll_chunk(cx)
    }

    /// The connection, if the whole reply has arrived and the connection can take another request.
    pub(crate) fn into_link(self) -> Option<Link> {
        let reusable = self.reusable && self.link.wire.borrow_mut().finish();
        reusable.then_some(self.link)
    }

    /// After a 101: the stream, and what was read past the head.
    pub(super) async fn into_stream(self) -> (Stream, Bytes) {
        let wire = self.link.wire;
        poll_fn(|cx| wire.borrow_mut().poll_upload(cx)).await;
        let wire = Rc::into_inner(wire).expect("awc's handle went when the request was sent");
        wire.into_inner().into_parts()
    }
}

opaque_debug!(Body);
