//! Why a blocking call failed: for a reason of this layer, or for the actor's own.

use crate::{
    http,
    manager::{CreateError, StartError},
    ws,
};

/// A blocking call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Nothing was done, as waiting here could deadlock. Use a call that does not wait.
    #[error("a blocking call was made from a callback, a hook or an actor thread")]
    WouldDeadlock,
    /// Nothing was done: `shutdown` has been called.
    #[error("shutting down")]
    ShuttingDown,
    /// The wait is over. Connecting or joining goes on.
    #[error("timed out")]
    TimedOut,
    /// Nothing was done: 65,536 results are owed to callbacks already.
    #[error("too many results are waiting for their callbacks")]
    Backlog,
    /// No event will follow: the connection is gone, or this subscriber was evicted.
    #[error("the events have ended")]
    Ended,
    /// [`init`](super::init) came after another, or after the first request.
    #[error("the process-wide client has started already")]
    AlreadyStarted,
    /// The manager could not be started.
    #[error(transparent)]
    Start(#[from] StartError),
    /// The connection or host could not be created.
    #[error(transparent)]
    Create(#[from] CreateError),
    /// The connection gave up.
    #[error(transparent)]
    Stopped(#[from] ws::Stopped),
    /// A message was not written, or a call got no reply.
    #[error(transparent)]
    Send(#[from] ws::SendError),
    /// A topic was not joined.
    #[error(transparent)]
    Join(#[from] ws::JoinError),
    /// A request got no accepted response.
    #[error(transparent)]
    Http(#[from] http::Error),
}

impl Error {
    /// False only if it is certain that the server did not get the message or request.
    pub fn may_have_been_sent(&self) -> bool {
        match self {
            Self::Send(error) => error.may_have_been_sent(),
            Self::Http(error) => error.may_have_been_sent(),
            Self::TimedOut | Self::Join(_) => true,
            _ => false,
        }
    }
}
