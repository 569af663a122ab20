//! One type for a connection and one for a body, over HTTP/1.1 or HTTP/2.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::pin,
    rc::Rc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use tokio::{task::coop::unconstrained, time::Instant};

use super::{LinkState, Message, http2, outlet::Writer};
use crate::{
    http::{ErrorKind, Response, error::Failure, request::redirect::Hop, response::Parts},
    net::{ExchangeError, ExchangeErrorKind, Timings, h1},
};

/// The right to send one request.
pub(in crate::http) struct Connection {
    pub(super) wire: Wire,
    pub(in crate::http) state: Rc<LinkState>,
    /// `None` if it came from the pool.
    pub(in crate::http) dialed: Option<Box<Timings>>,
    /// False once a redirect has left the origin. Such a connection is not kept.
    pub(super) trusted: bool,
}

pub(super) enum Wire {
    Http1(h1::Link),
    Http2(http2::Lease),
}

impl Connection {
    pub(in crate::http) fn is_multiplexed(&self) -> bool {
        matches!(self.wire, Wire::Http2(_))
    }

    /// Whether it has closed, or the server is about to close it.
    pub(in crate::http) fn is_closed(&mut self) -> bool {
        match &mut self.wire {
            Wire::Http1(_)
                if self
                    .state
                    .unsafe_from()
                    .is_some_and(|at| at <= Instant::now()) =>
            {
                true
            }
            // A task that has used up its budget would see every socket as quiet.
            Wire::Http1(link) => pin!(unconstrained(poll_fn(|cx| link.poll_closed(cx))))
                .poll(&mut Context::from_waker(Waker::noop()))
                .is_ready(),
            Wire::Http2(lease) => lease.is_closed(),
        }
    }

    /// Gives the status, version and headers. `wrote` says whether the server may have got any of it.
    pub(in crate::http) async fn exchange(
        self,
        hop: &Hop,
        message: &Message<'_>,
        wrote: &Cell<bool>,
    ) -> Result<(Response, Body), Failure> {
        let link = match self.wire {
            Wire::Http1(link) => link,
            Wire::Http2(lease) => {
                let (head, body) = lease.exchange(hop, message, wrote).await?;
                return Ok((Response(Box::new(head)), Body::Http2(body)));
            }
        };
        let (origin, method) = (hop.target.origin(), &hop.method);
        let (target, headers) = (&message.target, &message.headers);
        let reply = match message.upload {
            None => {
                let body = message.body.clone();
                (link.exchange(origin, method, target, headers, body, wrote)).await
            }
            Some(outlet) => {
                let length = outlet.length.get();
                Box::pin(async {
                    let upload = link.upload(origin, method, target, headers, length, wrote);
                    let (writer, reply) = upload.await?;
                    outlet.open(Writer::Http1(writer));
                    reply.await
                })
                .await
            }
        };
        let (head, body) = reply.map_err(broken)?;
        let head = Response(Box::new(Parts {
            status: head.status,
            version: head.version,
            headers: head.headers,
            ..Parts::default()
        }));
        let (state, trusted) = (self.state, self.trusted);
        Ok((
            head,
            Body::Http1 {
                body,
                state,
                trusted,
            },
        ))
    }
}

/// A body as it comes off the wire. Dropping it ends the exchange.
pub(in crate::http) enum Body {
    Http1 {
        body: h1::Body,
        state: Rc<LinkState>,
        trusted: bool,
    },
    Http2(http2::Body),
}

impl Body {
    pub(in crate::http) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Failure>>> {
        match self {
            Self::Http1 { body, .. } => body.poll_chunk(cx).map_err(broken),
            Self::Http2(body) => body.poll_chunk(cx),
        }
    }
}

fn broken(error: ExchangeError) -> Failure {
    let kind = match error.kind() {
        ExchangeErrorKind::Request => ErrorKind::Invalid,
        _ => ErrorKind::Transport,
    };
    Failure::caused_by(kind, error)
}
