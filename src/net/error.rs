//! Why a connection could not be made, or an exchange on it failed.

use std::{error::Error, fmt, io, sync::Arc};

use rustls::AlertDescription as Alert;

use crate::{BoxError, ConfigError};

type Cause = Arc<dyn Error + Send + Sync>;

/// No connection could be made. No request reached the server.
#[derive(Clone, Debug)]
pub struct DialError {
    kind: DialErrorKind,
    permanent: bool,
    what: Arc<str>,
    source: Option<Cause>,
}

/// The step at which a connection failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DialErrorKind {
    /// The host's name did not resolve.
    Dns,
    /// The local address or interface cannot be used.
    Bind,
    /// No address of the host took the connection, or the [`Connector`](super::Connector) failed.
    Connect,
    /// The peer's certificate is untrusted, expired or for another name.
    Certificate,
    /// The TLS handshake failed for another reason.
    Tls,
    /// The proxy cannot be reached, or does not speak its protocol.
    Proxy,
    /// The proxy wants credentials, or rejected those that it was given.
    ProxyAuth,
    /// The proxy would not, or could not, connect to the server.
    ProxyRefused,
    /// A [check](super::Config::check) ran out of time.
    TimedOut,
    /// A URL or setting cannot be used.
    Config,
}

impl DialError {
    /// The step that failed.
    pub fn kind(&self) -> DialErrorKind {
        self.kind
    }

    /// Whether waiting cannot cure it, as with an untrusted certificate or a wrong proxy password.
    pub fn is_permanent(&self) -> bool {
        self.permanent
    }

    pub(super) fn new(kind: DialErrorKind, what: impl Into<Arc<str>>) -> Self {
        use DialErrorKind::{Certificate, Config, ProxyAuth};
        Self {
            kind,
            permanent: matches!(kind, Certificate | Config | ProxyAuth),
            what: what.into(),
            source: None,
        }
    }

    pub(super) fn config(cause: ConfigError) -> Self {
        Self::new(DialErrorKind::Config, "cannot connect").caused_by(cause)
    }

    pub(super) fn handshake(peer: impl fmt::Display, cause: io::Error) -> Self {
        use rustls::Error::{InvalidCertificate, InvalidMessage, NoCertificatesPresented};
        let (kind, what) = match tls_cause(&cause) {
            Some(InvalidCertificate(_) | NoCertificatesPresented) => (
                DialErrorKind::Certificate,
                format!("the certificate of {peer} is not trusted"),
            ),
            Some(InvalidMessage(_)) => (DialErrorKind::Tls, format!("{peer} does not speak TLS")),
            _ => (
                DialErrorKind::Tls,
                format!("the TLS handshake with {peer} failed"),
            ),
        };
        let incurable = matches!(tls_cause(&cause), Some(InvalidMessage(_)));
        Self::new(kind, what)
            .permanent_if(incurable)
            .caused_by(cause)
    }

    /// A TLS 1.3 peer refuses a client certificate after the handshake, so any step may learn of it.
    pub(super) fn caused_by(mut self, source: impl Into<BoxError>) -> Self {
        let source = source.into();
        self.permanent |= source.downcast_ref().is_some_and(is_incurable);
        self.source = Some(Arc::from(source));
        self
    }

    pub(super) fn permanent_if(mut self, permanent: bool) -> Self {
        self.permanent |= permanent;
        self
    }

    /// Restates a failure to connect as the proxy's, so that nobody blames the server.
    pub(super) fn at_proxy(self) -> Self {
        match self.kind {
            DialErrorKind::Dns | DialErrorKind::Connect => {
                Self::new(DialErrorKind::Proxy, "cannot reach the proxy").caused_by(self)
            }
            _ => self,
        }
    }
}

impl fmt::Display for DialError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        describe(f, &self.what, self.source())
    }
}

impl Error for DialError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

/// An HTTP/1.1 request or a WebSocket upgrade got no complete, readable reply.
#[derive(Clone, Debug)]
pub struct ExchangeError {
    kind: ExchangeErrorKind,
    what: &'static str,
    source: Option<Cause>,
}

/// The ways in which an exchange fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ExchangeErrorKind {
    /// The request cannot be expressed in HTTP/1.1. None of it was sent.
    Request,
    /// Reading or writing failed.
    Io,
    /// The server closed the connection before its reply began.
    Closed,
    /// The server closed the connection in the middle of its reply.
    Truncated,
    /// The reply is not HTTP/1, or where it ends is ambiguous.
    Malformed,
    /// The reply's headers, interim replies or trailers go on for too long.
    TooLarge,
}

impl ExchangeError {
    /// How the exchange failed.
    pub fn kind(&self) -> ExchangeErrorKind {
        self.kind
    }

    /// Whether waiting cannot cure it. Under TLS 1.3 a server's refusal of the client certificate
    /// comes after the handshake, so it shows here.
    pub fn is_permanent(&self) -> bool {
        let io = self.source().and_then(|source| source.downcast_ref());
        self.kind == ExchangeErrorKind::Request || io.is_some_and(is_incurable)
    }

    pub(super) fn new(kind: ExchangeErrorKind, what: &'static str) -> Self {
        Self {
            kind,
            what,
            source: None,
        }
    }

    pub(super) fn malformed(what: &'static str) -> Self {
        Self::new(ExchangeErrorKind::Malformed, what)
    }

    pub(super) fn io(cause: io::Error) -> Self {
        Self {
            source: Some(Arc::new(cause)),
            ..Self::new(ExchangeErrorKind::Io, "the connection failed")
        }
    }
}

impl fmt::Display for ExchangeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        describe(f, self.what, self.source())
    }
}

impl Error for ExchangeError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

pub(super) fn tls_cause(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

/// Whether the two sides' TLS settings rule each other out.
fn is_incurable(error: &io::Error) -> bool {
    matches!(
        tls_cause(error),
        Some(
            rustls::Error::PeerIncompatible(_)
                | rustls::Error::AlertReceived(
                    Alert::BadCertificate
                        | Alert::CertificateExpired
                        | Alert::CertificateRequired
                        | Alert::CertificateRevoked
                        | Alert::CertificateUnknown
                        | Alert::HandshakeFailure
                        | Alert::InsufficientSecurity
                        | Alert::NoApplicationProtocol
                        | Alert::ProtocolVersion
                        | Alert::UnknownCA
                        | Alert::UnsupportedCertificate
                )
        )
    )
}

/// These errors end up as single log lines, where the cause is the useful part.
fn describe(f: &mut fmt::Formatter<'_>, what: &str, cause: Option<&dyn Error>) -> fmt::Result {
    match cause {
        Some(cause) => write!(f, "{what}: {cause}"),
        None => f.write_str(what),
    }
}
