//! Why a request has no accepted response, and whether the server may have acted on it.

use std::{error::Error as StdError, fmt, sync::Arc};

use ::http::StatusCode;
use serde::Serialize;

use super::{Request, Response};
use crate::{BoxError, ConfigError};

/// A request ended without an accepted response.
///
/// [`kind`](Self::kind) says what went wrong. [`outcome`](Self::outcome) says what is known about
/// the server's side, over all attempts: look at it before sending an order again.
#[derive(Clone)]
pub struct Error(Box<Inner>);

#[derive(Clone)]
struct Inner {
    failure: Failure,
    outcome: Outcome,
    attempts: u32,
    response: Option<Response>,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.failure.kind
    }

    /// What is known about the server's side.
    pub fn outcome(&self) -> Outcome {
        self.0.outcome
    }

    /// False only if it is certain that no attempt reached the server.
    pub fn may_have_been_sent(&self) -> bool {
        self.0.outcome != Outcome::NotSent
    }

    /// How many attempts were made.
    pub fn attempts(&self) -> u32 {
        self.0.attempts
    }

    /// The status of [`response`](Self::response).
    pub fn status(&self) -> Option<StatusCode> {
        self.response().map(Response::status)
    }

    /// What the server replied, if it did. The body is there only for [`ErrorKind::Status`], and
    /// for an [`ErrorKind::Upload`] that follows a whole reply.
    pub fn response(&self) -> Option<&Response> {
        self.0.response.as_ref()
    }

    /// Gives up the complete response of an [`ErrorKind::Status`] error, and any other error back.
    ///
    /// `result.or_else(Error::into_response)` accepts every status once the retries are over.
    pub fn into_response(mut self) -> Result<Response, Self> {
        let complete = self.0.failure.kind == ErrorKind::Status;
        self.0.response.take_if(|_| complete).ok_or(self)
    }

    pub(crate) fn new(kind: ErrorKind, outcome: Outcome) -> Self {
        Failure::new(kind).with_outcome(outcome)
    }

    pub(super) fn with_history(mut self, attempts: u32, response: Option<Response>) -> Self {
        (self.0.attempts, self.0.response) = (attempts, response);
        self
    }

    /// A copy that is small enough to keep.
    pub(super) fn without_body(&self) -> Self {
        let mut copy = self.clone();
        copy.0.response = copy.0.response.map(|response| response.with_body(""));
        copy
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self
            .status()
            .filter(|_| self.0.failure.kind == ErrorKind::Status)
        {
            Some(status) => write!(f, "the reply was not accepted: status {}", status.as_u16())?,
            None => write!(f, "{}", self.0.failure.kind)?,
        }
        f.write_str(match self.0.outcome {
            Outcome::NotSent => " (not sent)",
            Outcome::Answered => "",
            Outcome::Unknown => " (outcome unknown: the server may have acted)",
        })
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("kind", &self.0.failure.kind)
            .field("outcome", &self.0.outcome)
            .field("attempts", &self.0.attempts)
            .field("status", &self.status())
            .field("source", &self.0.failure.source)
            .finish()
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.failure.source.as_deref().map(|source| source as _)
    }
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Failure::caused_by(ErrorKind::Invalid, error).with_outcome(Outcome::NotSent)
    }
}

/// What went wrong, from code that cannot know whether the server acted. It becomes an [`Error`]
/// only by being given an outcome, so that "not sent" is never a default.
#[derive(Clone)]
pub(super) struct Failure {
    pub(super) kind: ErrorKind,
    pub(super) source: Option<Arc<dyn StdError + Send + Sync>>,
}

impl Failure {
    pub(super) fn new(kind: ErrorKind) -> Self {
        Self { kind, source: None }
    }

    pub(super) fn caused_by(kind: ErrorKind, source: impl Into<BoxError>) -> Self {
        let source = Some(Arc::from(source.into()));
        Self { kind, source }
    }

    pub(super) fn with_outcome(self, outcome: Outcome) -> Error {
        Error(Box::new(Inner {
            failure: self,
            outcome,
            attempts: 0,
            response: None,
        }))
    }
}

/// What is known about the server's side of a failed request.
///
/// Every [`Error`] has one. After `Unknown`, ask the venue whether it has the order: sending it
/// again may place it twice.
///
/// ```
/// use actix_tether::{BoxError, Manager, http, testkit::{Reply, Venue, simulate}};
///
/// simulate(1, async {
///     let venue = Venue::builder()
///         .route("POST", "/order", |request| match request.number() {
///             1 => Reply::status(400),
///             _ => Reply::reset(), // takes the order, and drops the link
///         })
///         .build();
///     let config = http::Config::new(venue.http_url(""))?.net(venue.net());
///     let api = Manager::start().host(config).await?;
///
///     let rejected = api.post("/order").body("buy -1").send().await.unwrap_err();
///     assert_eq!(rejected.outcome(), http::Outcome::Answered);
///
///     let lost = api.post("/order").body("buy 1").send().await.unwrap_err();
///     assert_eq!(lost.outcome(), http::Outcome::Unknown);
///     Ok::<(), BoxError>(())
/// }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// No byte of the request was written, or an HTTP/2 server promised that it did not act. It is
    /// safe to send again.
    NotSent,
    /// The server replied, and its status says what it did.
    Answered,
    /// The server may have acted. An attempt was written and got no whole reply, a 408, a 5xx or a
    /// [`Verdict::Unknown`](super::Verdict::Unknown); or an order was redirected, and the request
    /// that followed failed.
    Unknown,
}

impl Outcome {
    /// The outcome of two attempts taken together.
    pub(super) fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Unknown, _) | (_, Self::NotSent) => self,
            _ => other,
        }
    }
}

/// The ways in which a request can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is malformed. The source says how.
    #[error("the request is invalid")]
    Invalid,
    /// Its cost can never fit the budget. The source names the limit.
    #[error("the cost can never fit the budget")]
    Cost,
    /// The host's or the manager's queue had no room.
    #[error("the request queue is full")]
    QueueFull,
    /// The host is shutting down, or has.
    #[error("the host is shutting down")]
    ShuttingDown,
    /// The host is failing fast after repeated failures.
    #[error("the host is tripped after repeated failures")]
    Tripped,
    /// The request or its group was cancelled, or its consumer went away.
    #[error("the request was cancelled")]
    Cancelled,
    /// No connection could be made. The source is usually a [`DialError`](crate::net::DialError).
    #[error("could not connect")]
    Dial,
    /// Connecting took longer than `connect_timeout`.
    #[error("timed out while connecting")]
    DialTimeout,
    /// One attempt took longer than `attempt_timeout`.
    #[error("the attempt timed out")]
    AttemptTimeout,
    /// The whole request took longer than `timeout`.
    #[error("the request timed out")]
    TimedOut,
    /// A streamed body was silent, or an upload stood still, for longer than `idle_timeout`.
    #[error("the stream was idle for too long")]
    IdleTimeout,
    /// The signing hook failed, or no token could be had.
    #[error("the request could not be signed")]
    Sign,
    /// The connection broke, or the reply was malformed or cut short.
    #[error("the exchange with the server failed")]
    Transport,
    /// A whole reply came and was not accepted. [`Error::response`] has it.
    #[error("the reply was not accepted")]
    Status,
    /// A redirect could not be followed: too many, from https to http, to a bad location, one
    /// that could repeat an order, or one that asks again for a stream that has been sent.
    #[error("a redirect was not followed")]
    Redirect,
    /// The decoded body, or one server-sent event, is larger than `max_body_size`.
    #[error("the body is larger than `max_body_size`")]
    TooLarge,
    /// The body is not what its headers or the caller said: bad compression, JSON or UTF-8.
    #[error("the body could not be decoded")]
    Decode,
    /// A hook or the host's actor panicked.
    #[error("the request was ended by a panic")]
    Panicked,
    /// An [`Upload`](super::Upload) could not be read to its end, or the server replied with a 2xx
    /// and left the rest unread. Either way it did not get a whole body. The source says why.
    #[error("the upload could not be completed")]
    Upload,
}

/// Why a request was not admitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The host's or the manager's queue has no room. Try later, or wait for room with `send`.
    #[error("the queue is full")]
    QueueFull,
    /// The host is shutting down, or has.
    #[error("shutting down")]
    ShuttingDown,
    /// Its cost can never fit the host's budget.
    #[error("the cost can never fit the budget")]
    Cost,
    /// The request is malformed.
    #[error("the request is invalid")]
    Invalid,
}

impl Refusal {
    pub(crate) fn of(error: &Error) -> Self {
        match error.kind() {
            ErrorKind::QueueFull => Self::QueueFull,
            ErrorKind::ShuttingDown => Self::ShuttingDown,
            ErrorKind::Cost => Self::Cost,
            _ => Self::Invalid,
        }
    }
}

/// A request was not admitted, so nothing was sent. It is handed back.
#[derive(Debug)]
pub struct Refused {
    error: Error,
    request: Request,
}

impl Refused {
    /// Why it was refused.
    pub fn reason(&self) -> Refusal {
        Refusal::of(&self.error)
    }

    /// The request, to [submit](super::Host::submit) again.
    pub fn into_inner(self) -> Request {
        self.request
    }

    pub(super) fn new(error: Error, request: Request) -> Self {
        Self { error, request }
    }
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl StdError for Refused {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.error.source()
    }
}

impl From<Refused> for Error {
    fn from(refused: Refused) -> Self {
        refused.error
    }
}
