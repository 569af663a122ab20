//! The seam at which a user replaces DNS and TCP with any byte stream.

use std::{fmt, io, net::SocketAddr, sync::Arc};

use futures::future::LocalBoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};

use super::Stream;

/// Opens byte streams in place of DNS and TCP. Proxies and TLS still run on top.
///
/// ```
/// # #[cfg(unix)] {
/// use actix_tether::net::{self, Connecting, Connector, Transport};
/// use tokio::net::UnixStream;
///
/// struct Gateway;
///
/// impl Connector for Gateway {
///     fn connect(&self, _host: &str, _port: u16) -> Connecting {
///         Box::pin(async { UnixStream::connect("/run/gateway.sock").await.map(Transport::new) })
///     }
/// }
///
/// let net = net::Config::new().connector(Gateway);
/// # }
/// ```
pub trait Connector: Send + Sync + 'static {
    /// Opens a stream to `host`, which is the proxy when there is one. It is a lower-case ASCII name
    /// or an IP address without brackets.
    ///
    /// The future runs on an actor's thread, so it must not block. It is dropped at the deadline.
    fn connect(&self, host: &str, port: u16) -> Connecting;
}

impl<C: Connector + ?Sized> Connector for Arc<C> {
    fn connect(&self, host: &str, port: u16) -> Connecting {
        C::connect(self, host, port)
    }
}

/// The future that a [`Connector`] returns. It need not be `Send`.
pub type Connecting = LocalBoxFuture<'static, io::Result<Transport>>;

/// A byte stream that a [`Connector`] has opened.
pub struct Transport {
    pub(super) stream: Stream,
    pub(super) remote: Option<SocketAddr>,
}

impl Transport {
    /// Wraps any ordered, reliable stream.
    pub fn new(io: impl AsyncRead + AsyncWrite + Unpin + 'static) -> Self {
        Self {
            stream: Stream::boxed(io),
            remote: None,
        }
    }

    /// Sets the address that events and responses report for the peer.
    #[must_use]
    pub fn with_remote_addr(mut self, remote: SocketAddr) -> Self {
        self.remote = Some(remote);
        self
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport")
            .field("remote", &self.remote)
            .finish_non_exhaustive()
    }
}
