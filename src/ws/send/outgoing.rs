//! What users submit: a message, or a call that expects a reply.

use std::time::Duration;

use serde::Serialize;

use crate::{limit::Cost, ws::Payload};

/// A message to send, with its options. Anything that converts to a [`Payload`] converts to this.
#[derive(Clone, Debug)]
#[must_use]
pub struct Outgoing {
    pub(in crate::ws) payload: Payload,
    pub(super) cost: Cost,
    pub(super) keep: bool,
    pub(super) expires_in: Option<Duration>,
}

impl Outgoing {
    /// A message of weight 1, for the present epoch only.
    #[inline]
    pub fn new(payload: impl Into<Payload>) -> Self {
        Self {
            payload: payload.into(),
            cost: Cost::default(),
            keep: false,
            expires_in: None,
        }
    }

    /// What it takes from the connection's budget.
    pub fn cost(mut self, cost: impl Into<Cost>) -> Self {
        self.cost = cost.into();
        self
    }

    /// Admits it while the link is down too, and keeps it queued through reconnects. It is still
    /// written at most once, and fails as not sent if the connection stops.
    pub fn keep(mut self) -> Self {
        self.keep = true;
        self
    }

    /// Fails it as not sent if it is still queued this long after admission.
    pub fn expires_in(mut self, lifetime: Duration) -> Self {
        self.expires_in = Some(lifetime);
        self
    }

    /// The contents.
    pub fn payload(&self) -> &Payload {
        &self.payload
    }
}

impl<P: Into<Payload>> From<P> for Outgoing {
    #[inline]
    fn from(payload: P) -> Self {
        Self::new(payload)
    }
}

/// A request whose reply the connection's [`Protocol`](crate::ws::Protocol) finds by its id.
#[derive(Clone, Debug)]
#[must_use]
pub struct Call(pub(in crate::ws) Outgoing);

impl Call {
    /// A call of weight 1 with a deadline of 10 s. The protocol gets `request` as JSON at the
    /// moment of sending, and adds the id and any signature.
    pub fn new(request: &(impl Serialize + ?Sized)) -> serde_json::Result<Self> {
        let message = Outgoing::new(Payload::json(request)?);
        Ok(Self(message.expires_in(Duration::from_secs(10))))
    }

    /// What it takes from the connection's budget.
    pub fn cost(self, cost: impl Into<Cost>) -> Self {
        Self(self.0.cost(cost))
    }

    /// The time from admission to the reply.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self(self.0.expires_in(timeout))
    }
}
