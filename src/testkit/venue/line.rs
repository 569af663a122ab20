//! The byte stream under TLS, where bandwidth, partial writes and resets happen.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf},
    net::TcpStream,
    time::{Sleep, sleep},
};

use super::shared::Shared;
use crate::testkit::Fault;

pub(super) trait Io: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

pub(super) enum Socket {
    Tcp(TcpStream),
    Memory(DuplexStream),
}

/// Raised before the venue's end is dropped, to turn the end of the stream into a reset.
#[derive(Clone, Default)]
pub(super) struct ResetFlag(Arc<AtomicBool>);

impl ResetFlag {
    pub(super) fn raise(&self) {
        self.0.store(true, Ordering::Release);
    }

    fn is_raised(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}

/// One end of a link.
pub(super) struct Line {
    pub(super) reset: ResetFlag,
    socket: Socket,
    shared: Arc<Shared>,
    /// The time that the last write takes up at a limited bandwidth.
    busy: Option<Pin<Box<Sleep>>>,
    /// The last write was cut short: let the reader see that piece alone.
    cut: bool,
}

impl Line {
    pub(super) fn new(socket: Socket, shared: Arc<Shared>, reset: ResetFlag) -> Self {
        Self {
            reset,
            socket,
            shared,
            busy: None,
            cut: false,
        }
    }

    fn io(&mut self) -> Pin<&mut dyn Io> {
        match &mut self.socket {
            Socket::Tcp(socket) => Pin::new(socket),
            Socket::Memory(pipe) => Pin::new(pipe),
        }
    }
}

impl AsyncRead for Line {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        ready!(self.io().poll_read(cx, buf))?;
        if room > 0 && buf.remaining() == room && self.reset.is_raised() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Line {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let Some(busy) = &mut self.busy {
            ready!(busy.as_mut().poll(cx));
            self.busy = None;
        }
        if std::mem::take(&mut self.cut) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let (mut size, mut rate) = (buf.len(), None);
        for (fault, _) in self.shared.faults() {
            match fault {
                Fault::PartialWrites(most) => size = size.min(self.shared.random_size(most)),
                Fault::Bandwidth(bytes) => rate = Some(bytes.clamp(1, rate.unwrap_or(u32::MAX))),
                _ => {}
            }
        }
        if let Some(rate) = rate {
            // Slices of 20 ms keep the flow even, and the timer's rounding small.
            size = size.min(rate.div_ceil(50) as usize);
        }
        let written = ready!(self.io().poll_write(cx, &buf[..size]))?;
        self.cut = size < buf.len();
        self.busy = rate.map(|rate| Box::pin(sleep(Duration::from_secs(written as u64) / rate)));
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.io().poll_shutdown(cx)
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        if let Socket::Tcp(socket) = &self.socket
            && self.reset.is_raised()
        {
            _ = socket.set_zero_linger();
        }
    }
}
