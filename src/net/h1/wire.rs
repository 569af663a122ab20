//! The connection as awc sees it.
//!
//! awc takes an interim reply for the final one, reads a body that is ended by close as empty, refuses
//! sloppy heads and chunks, and does not listen while it writes. So the head is read here and restated
//! to awc as a status and a length, chunks are joined into a body that runs to the end of the stream,
//! and a write that cannot proceed looks for an early reply.

use std::{
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use ::http::StatusCode;
use bytes::{Buf, Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use super::{
    framing::Framing,
    head::{Head, HeadReader},
};
use crate::net::{ExchangeError, ExchangeErrorKind, Stream};

const MIN_READ: usize = 4 * 1024;
const MAX_READ: usize = 64 * 1024;
const UPLOAD_STALL: Duration = Duration::from_secs(3);

pub(super) struct Wire {
    stream: Stream,
    input: BytesMut,
    read_size: usize,
    exchange: Exchange,
}

/// What is known about the exchange in progress.
#[derive(Default)]
struct Exchange {
    head_request: bool,
    upload: Upload,
    /// Runs while an upload that outlasts its reply makes no progress.
    stall: Option<Pin<Box<Sleep>>>,
    reader: HeadReader,
    /// Set together with `framing`, and taken by the caller.
    head: Option<Head>,
    framing: Option<Framing>,
    /// What awc has yet to read of the restated head.
    restated: BytesMut,
    keep_alive: bool,
    failure: Option<ExchangeError>,
}

#[derive(Default)]
enum Upload {
    #[default]
    Direct,
    /// The server accepted the request early. The rest goes out while the reply is read.
    Behind(BytesMut),
    /// The server refused the request early, or stopped listening.
    Abandoned(Option<io::Error>),
}

impl Wire {
    pub(super) fn new(stream: Stream) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            read_size: MIN_READ,
            exchange: Exchange::default(),
        }
    }

    pub(super) fn begin(&mut self, head_request: bool) {
        self.exchange = Exchange {
            head_request,
            ..Exchange::default()
        };
    }

    pub(super) fn take_head(&mut self) -> Option<Head> {
        self.exchange.head.take()
    }

    /// Why awc gave up. Its own errors say less, and are not `Send`.
    pub(super) fn failure(&self) -> ExchangeError {
        let failure = self.exchange.failure.clone();
        failure.unwrap_or_else(|| ExchangeError::malformed("the reply cannot be read"))
    }

    /// Whether the exchange has ended cleanly, with nothing after it. If so, prepares to be idle.
    pub(super) fn finish(&mut self) -> bool {
        let Exchange {
            upload: Upload::Direct,
            framing: Some(Framing::DONE),
            keep_alive: true,
            ..
        } = self.exchange
        else {
            return false;
        };
        if !self.input.is_empty() {
            return false;
        }
        if self.read_size > MIN_READ {
            (self.input, self.read_size) = (BytesMut::new(), MIN_READ);
        }
        true
    }

    /// The stream, and what was read past the head.
    pub(super) fn into_parts(self) -> (Stream, Bytes) {
        (self.stream, Bytes::copy_from_slice(&self.input))
    }

    /// Ready when an idle connection has ended, failed or spoken out of turn.
    pub(super) fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.exchange.keep_alive || self.exchange.framing.is_none() {
            let _ = ready!(self.poll_fill(cx));
            self.exchange = Exchange {
                framing: Some(Framing::DONE),
                ..Exchange::default()
            };
        }
        Poll::Ready(())
    }

    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let Upload::Direct = self.exchange.upload {
            match Pin::new(&mut self.stream).poll_write(cx, buf) {
                Poll::Ready(Ok(count @ 1..)) => return Poll::Ready(Ok(count)),
                Poll::Ready(result) => self.exchange.upload = Upload::Abandoned(result.err()),
                Poll::Pending => ready!(self.poll_early_reply(cx))?,
            }
        }
        if let Upload::Behind(rest) = &mut self.exchange.upload {
            rest.extend_from_slice(buf);
        }
        Poll::Ready(Ok(buf.len()))
    }

    pub(super) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Upload::Direct = self.exchange.upload {
            match Pin::new(&mut self.stream).poll_flush(cx) {
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(error)) => self.exchange.upload = Upload::Abandoned(Some(error)),
                Poll::Pending => return self.poll_early_reply(cx),
            }
        }
        Poll::Ready(Ok(()))
    }

    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let _ = self.poll_upload(cx);
        self.poll_reply(cx, out)
            .map_err(|failure| self.fail(failure))
    }

    /// Ready when no part of an upload that was accepted early remains to be sent.
    pub(super) fn poll_upload(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Upload::Behind(rest) = &mut self.exchange.upload {
            let stream = Pin::new(&mut self.stream);
            if rest.is_empty() {
                self.exchange.upload = match ready!(stream.poll_flush(cx)) {
                    Ok(()) => Upload::Direct,
                    Err(error) => Upload::Abandoned(Some(error)),
                };
            } else {
                match ready!(stream.poll_write(cx, rest)) {
                    Ok(count @ 1..) => {
                        rest.advance(count);
                        self.exchange.stall = None;
                    }
                    result => self.exchange.upload = Upload::Abandoned(result.err()),
                }
            }
        }
        Poll::Ready(())
    }

    /// As [`Self::poll_upload`] once the reply has ended, but gives up on a server that has stopped
    /// reading, so that its reply is not lost to a deadline.
    pub(super) fn poll_upload_end(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.poll_upload(cx).is_pending() {
            let stall = self
                .exchange
                .stall
                .get_or_insert_with(|| Box::pin(sleep(UPLOAD_STALL)));
            ready!(stall.as_mut().poll(cx));
            self.exchange.upload = Upload::Abandoned(None);
        }
        Poll::Ready(())
    }

    fn poll_early_reply(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_head(cx)).map_err(|failure| self.fail(failure))?;
        let wanted = |head: &Head| {
            head.status.is_success() || head.status == StatusCode::SWITCHING_PROTOCOLS
        };
        self.exchange.upload = match self.exchange.head.as_ref().is_some_and(wanted) {
            true => Upload::Behind(BytesMut::new()),
            false => Upload::Abandoned(None),
        };
        Poll::Ready(Ok(()))
    }

    fn poll_head(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), ExchangeError>> {
        while self.exchange.framing.is_none() {
            if let Some(mut head) = self.exchange.reader.read(&mut self.input)? {
                let (framing, keep_alive) = Framing::of(&mut head, self.exchange.head_request)?;
                self.exchange.restated = restate(head.status, framing);
                self.exchange.head = Some(head);
                self.exchange.framing = Some(framing);
                self.exchange.keep_alive = keep_alive;
            } else if ready!(self.poll_fill(cx))? == 0 {
                return Poll::Ready(Err(self.closed_before_head()));
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_reply(
        &mut self,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<Result<(), ExchangeError>> {
        ready!(self.poll_head(cx))?;
        let before = out.filled().len();
        let restated = &mut self.exchange.restated;
        let count = restated.len().min(out.remaining());
        out.put_slice(&restated[..count]);
        restated.advance(count);

        loop {
            let framing = self
                .exchange
                .framing
                .as_mut()
                .expect("the head has been read");
            let decoded = framing.decode(&mut self.input, out);
            if out.filled().len() > before || *framing == Framing::DONE {
                return Poll::Ready(Ok(()));
            }
            decoded?;
            let ends_by_close = *framing == Framing::UntilClose;
            if ready!(self.poll_fill(cx))? == 0 {
                let what = "the server closed the connection before the end of the body";
                let truncated = ExchangeError::new(ExchangeErrorKind::Truncated, what);
                return Poll::Ready(if ends_by_close {
                    Ok(())
                } else {
                    Err(truncated)
                });
            }
        }
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize, ExchangeError>> {
        self.input.reserve(self.read_size);
        let read = ready!(pin!(self.stream.read_buf(&mut self.input)).poll(cx));
        let count = read.map_err(ExchangeError::io)?;
        if count >= self.read_size {
            self.read_size = MAX_READ.min(self.read_size * 4);
        }
        Poll::Ready(Ok(count))
    }

    fn closed_before_head(&mut self) -> ExchangeError {
        if self.exchange.reader.has_begun() {
            let what = "the server closed the connection before the end of its headers";
            return ExchangeError::new(ExchangeErrorKind::Truncated, what);
        }
        if let Upload::Abandoned(cause) = &mut self.exchange.upload
            && let Some(cause) = cause.take()
        {
            return ExchangeError::io(cause);
        }
        ExchangeError::new(
            ExchangeErrorKind::Closed,
            "the server closed the connection without a reply",
        )
    }

    fn fail(&mut self, failure: ExchangeError) -> io::Error {
        self.exchange.failure = Some(failure);
        io::ErrorKind::Other.into()
    }
}

/// Both forms tell awc that the connection is spent, which keeps it out of awc's own pool.
fn restate(status: StatusCode, framing: Framing) -> BytesMut {
    let mut text = BytesMut::with_capacity(80);
    let mut put = |parts: &[&str]| {
        parts
            .iter()
            .for_each(|it| text.extend_from_slice(it.as_bytes()))
    };
    match framing {
        Framing::Length(length) => {
            put(&["HTTP/1.1 ", status.as_str(), " \r\nconnection:close\r\n"]);
            put(&[
                "content-length:",
                itoa::Buffer::new().format(length),
                "\r\n\r\n",
            ]);
        }
        _ => put(&["HTTP/1.0 ", status.as_str(), " \r\n\r\n"]),
    }
    text
}
