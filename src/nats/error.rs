//! Why something could not be started or finished at the broker.

use std::{error, fmt, sync::Arc};

use crate::{BoxError, ConfigError};

/// A relay, remote subscription or shared budget could not start, or could not end cleanly. Once
/// started, they deal with a missing broker by themselves.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    source: Arc<dyn error::Error + Send + Sync>,
}

impl Error {
    /// What happened.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn new(kind: ErrorKind, source: impl Into<BoxError>) -> Self {
        let source = Arc::from(source.into());
        Self { kind, source }
    }

    pub(super) fn unreachable(source: impl Into<BoxError>) -> Self {
        Self::new(ErrorKind::Unreachable, source)
    }

    pub(super) fn refused(source: impl Into<BoxError>) -> Self {
        Self::new(ErrorKind::Refused, source)
    }
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self::new(ErrorKind::Config, error)
    }
}

/// Includes the cause, so that one line in a log is enough.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind, self.source)
    }
}

impl error::Error for Error {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        Some(&*self.source)
    }
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting is wrong. The source is a [`ConfigError`].
    #[error("bad setting")]
    Config,
    /// The broker did not answer in time, or the link to it broke. Try again.
    #[error("cannot reach the NATS broker")]
    Unreachable,
    /// The broker answered no: to the credentials, or because JetStream is off or full.
    #[error("the NATS broker refused")]
    Refused,
    /// What the broker holds under this name was made with other limits, or in a later format.
    #[error("the name is in use for something else")]
    Conflict,
    /// A relay fell so far behind that its overflow policy evicted it.
    #[error("the relay was evicted")]
    Evicted,
    /// The manager has shut down, or is doing so.
    #[error("the manager is shutting down")]
    ShuttingDown,
}
