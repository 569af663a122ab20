//! What the typed clients share: the options of a call, and the ways in which it fails.

use std::{sync::Arc, time::Duration};

use serde::Deserialize;
use serde_json::Value;

use crate::{
    JsonError,
    limit::Cost,
    ws::{Call, Connection, Message, SendError},
};

/// A typed call gave no value. `E` is the error that the server answers with.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CallError<E> {
    /// Not sent: the request is not one that the protocol allows.
    #[error("the request cannot be encoded")]
    Encode(#[source] Arc<serde_json::Error>),
    /// No reply came. Ask [`SendError::may_have_been_sent`] before making the call again.
    #[error(transparent)]
    Send(SendError),
    /// The server answered with an error.
    #[error(transparent)]
    Server(E),
    /// The server answered, but with no result or with `null`, which the type that was asked for
    /// cannot hold. An `Option` can.
    #[error("the reply has no result")]
    NoResult,
    /// The server answered, and the result does not fit the type that was asked for.
    #[error("the reply does not fit the type that was asked for")]
    Decode(#[source] JsonError),
}

#[derive(Clone, Debug)]
pub(super) struct Caller {
    pub(super) connection: Connection,
    pub(super) timeout: Option<Duration>,
    pub(super) cost: Option<Cost>,
}

impl Caller {
    pub(super) fn new(connection: Connection) -> Self {
        Self {
            connection,
            timeout: None,
            cost: None,
        }
    }

    /// Admits the call now. `weight` is its cost unless the user has set one.
    pub(super) fn call<E>(
        &self,
        request: serde_json::Result<String>,
        weight: u32,
    ) -> impl Future<Output = Result<Message, CallError<E>>> + Send + use<E> {
        let pending = request.map(|request| {
            let call = Call::raw(request).cost(self.cost.clone().unwrap_or(weight.into()));
            self.connection.call(match self.timeout {
                Some(timeout) => call.timeout(timeout),
                None => call,
            })
        });
        async {
            let pending = match pending {
                Ok(pending) => pending,
                Err(error) => return Err(CallError::Encode(error.into())),
            };
            pending.await.map_err(CallError::Send)
        }
    }
}

/// A result that is absent or `null` is still a value of `()`, `Option` or `Value`.
pub(super) fn or_null<'a, T: Deserialize<'a>, E>(result: Option<T>) -> Result<T, CallError<E>> {
    let result = result.or_else(|| T::deserialize(Value::Null).ok());
    result.ok_or(CallError::NoResult)
}
