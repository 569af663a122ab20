//! What a [`Manager`](super::Manager) does, as messages for its address.

use std::time::Duration;

use actix::{Context, Handler, Message, MessageResult, Recipient, ResponseFuture};

use super::{ChildInfo, ManagerActor, Report, ShutdownSummary};
use crate::delivery::Subscription;

/// [`Manager::children`](super::Manager::children) as a message.
#[derive(Debug)]
pub struct List;

impl Message for List {
    type Result = Vec<ChildInfo>;
}

impl Handler<List> for ManagerActor {
    type Result = Vec<ChildInfo>;

    fn handle(&mut self, _: List, _: &mut Context<Self>) -> Self::Result {
        self.shared.registry.lock().list()
    }
}

/// [`Manager::subscribe`](super::Manager::subscribe) as a message.
#[derive(Debug)]
pub struct Subscribe(Recipient<Report>);

impl Subscribe {
    /// Subscribes `recipient`.
    pub fn new(recipient: Recipient<Report>) -> Self {
        Self(recipient)
    }
}

impl Message for Subscribe {
    type Result = Subscription;
}

impl Handler<Subscribe> for ManagerActor {
    type Result = MessageResult<Subscribe>;

    fn handle(&mut self, Subscribe(to): Subscribe, ctx: &mut Context<Self>) -> Self::Result {
        MessageResult(self.manager(ctx).subscribe(to))
    }
}

/// [`Manager::remove`](super::Manager::remove) as a message.
#[derive(Debug)]
pub struct Remove {
    name: String,
    grace: Duration,
}

impl Remove {
    /// Removes the child called `name`, giving it `grace` to finish.
    pub fn new(name: impl Into<String>, grace: Duration) -> Self {
        let name = name.into();
        Self { name, grace }
    }
}

impl Message for Remove {
    type Result = bool;
}

impl Handler<Remove> for ManagerActor {
    type Result = ResponseFuture<bool>;

    fn handle(&mut self, remove: Remove, ctx: &mut Context<Self>) -> Self::Result {
        let gone = self.remove(&remove.name, remove.grace, ctx);
        Box::pin(async move {
            let Some(gone) = gone else { return false };
            // The sender is dropped with the child's entry.
            let _ = gone.await;
            true
        })
    }
}

/// [`Manager::shutdown`](super::Manager::shutdown) as a message.
#[derive(Debug)]
pub struct Shutdown {
    grace: Duration,
}

impl Shutdown {
    /// Gives the children `grace` to finish.
    pub fn new(grace: Duration) -> Self {
        Self { grace }
    }
}

impl Message for Shutdown {
    type Result = ShutdownSummary;
}

impl Handler<Shutdown> for ManagerActor {
    type Result = ResponseFuture<ShutdownSummary>;

    fn handle(&mut self, shutdown: Shutdown, ctx: &mut Context<Self>) -> Self::Result {
        let summary = self.shut_down(shutdown.grace, ctx);
        Box::pin(async move { summary.await.unwrap_or_default() })
    }
}
