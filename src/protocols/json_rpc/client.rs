//! Typed calls, batches and notifications.

use std::time::Duration;

use futures::future::BoxFuture;
use serde::{Deserialize, Serialize, de::DeserializeOwned, ser::Error as _};

use super::{
    Error,
    wire::{Id, Request},
};
use crate::{
    limit::Cost,
    protocols::{
        CallError,
        call::{Caller, or_null},
    },
    ws::{Connection, Outgoing},
};

type Outcome<T> = Result<T, CallError<Error>>;

/// Makes calls on a connection whose protocol is [`JsonRpc`](super::JsonRpc). Cloning is cheap.
///
/// Params are anything that is written as a JSON array or object, such as a tuple or a struct, or
/// `()` for none. As with [`Connection::call`], a call is admitted when it is made, whether or not
/// it is awaited yet, and is never sent twice.
#[derive(Clone, Debug)]
pub struct Client(Caller);

#[derive(Deserialize)]
struct Reply<T> {
    id: Option<Id>,
    result: Option<T>,
    error: Option<Error>,
}

impl Client {
    /// A client whose calls have a weight of 1 and a deadline of 10 s.
    pub fn new(connection: Connection) -> Self {
        Self(Caller::new(connection))
    }

    /// The time from each call to its reply.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.timeout = Some(timeout);
        self
    }

    /// What each call, notification or whole batch takes from the connection's budget.
    #[must_use]
    pub fn cost(mut self, cost: impl Into<Cost>) -> Self {
        self.0.cost = Some(cost.into());
        self
    }

    /// Calls a method, and resolves to its result.
    ///
    /// # Errors
    ///
    /// [`CallError::Server`] has the server's error object.
    pub fn call<T: DeserializeOwned + 'static>(
        &self,
        method: &str,
        params: impl Serialize,
    ) -> BoxFuture<'static, Outcome<T>> {
        let request = Request::new(method, params).and_then(|it| it.encode());
        let reply = self.0.call::<Error>(request, 1);
        Box::pin(async {
            let reply = reply.await?.json::<Reply<T>>();
            reply.map_err(CallError::Decode)?.into_result()
        })
    }

    /// Makes several calls in one message, and resolves to their results in the order of `calls`.
    /// Each weighs 1, unless a [cost](Self::cost) is set. For results of different types, ask for
    /// `serde_json::Value`.
    ///
    /// # Errors
    ///
    /// The whole batch fails if it is empty, gets no reply, or has a result that does not fit `T`.
    /// A call that the reply leaves out has [`CallError::NoResult`].
    pub fn batch<T: DeserializeOwned + 'static>(
        &self,
        calls: &[(&str, impl Serialize)],
    ) -> BoxFuture<'static, Outcome<Vec<Outcome<T>>>> {
        let count = calls.len();
        let requests = calls
            .iter()
            .map(|(method, params)| Request::new(*method, params));
        let request = requests
            .collect::<Result<Vec<_>, _>>()
            .and_then(|requests| match count {
                0 => Err(serde_json::Error::custom("a batch needs at least one call")),
                _ => serde_json::to_string(&requests),
            });
        let reply = (self.0).call::<Error>(request, count.try_into().unwrap_or(u32::MAX));
        Box::pin(async move {
            let replies = reply.await?.json::<Vec<Reply<T>>>();
            let mut results: Vec<_> = (0..count).map(|_| Err(CallError::NoResult)).collect();
            for reply in replies.map_err(CallError::Decode)? {
                let parts = reply.id.as_ref().and_then(Id::parts);
                if let Some(result) = parts.and_then(|(_, place)| results.get_mut(place)) {
                    *result = reply.into_result();
                }
            }
            Ok(results)
        })
    }

    /// Sends a notification, which the server does not answer, as [`Connection::send`] does. It
    /// expires after the [timeout](Self::timeout), if one is set.
    ///
    /// # Errors
    ///
    /// [`CallError::Encode`] or [`CallError::Send`].
    pub async fn notify(&self, method: &str, params: impl Serialize) -> Outcome<()> {
        let text = Request::new(method, params).and_then(|it| it.encode());
        let mut message = Outgoing::new(text.map_err(|it| CallError::Encode(it.into()))?)
            .cost(self.0.cost.clone().unwrap_or_default());
        if let Some(timeout) = self.0.timeout {
            message = message.expires_in(timeout);
        }
        self.0
            .connection
            .send(message)
            .await
            .map_err(CallError::Send)
    }

    pub(in crate::protocols) fn connection(&self) -> &Connection {
        &self.0.connection
    }
}

impl<T: DeserializeOwned> Reply<T> {
    fn into_result(self) -> Outcome<T> {
        match self.error {
            Some(error) => Err(CallError::Server(error)),
            None => or_null(self.result),
        }
    }
}
