//! A relay's public handle, and how a manager makes one.

mod actor;
mod publisher;
pub(super) mod scribe;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{Notify, oneshot, watch};

use self::{actor::RelayActor, publisher::Publisher};
use super::{Error, ErrorKind, Feed};
use crate::{
    Manager,
    supervise::{Handle, Lifeline},
    ws::Subscriber,
};

/// A supervised actor that publishes one connection's events to a [`Feed`]. [`Manager::relay`]
/// makes one.
///
/// It runs until it is closed, its connection is gone, its overflow policy evicts it, or its manager
/// shuts down. After a panic it goes on from what the broker had not acknowledged.
#[derive(Clone)]
pub struct Relay {
    #[cfg(feature = "testkit")]
    addr: actix::Addr<RelayActor>,
    shared: Arc<Shared>,
    _lifeline: Lifeline,
}

/// What the actor and its handles both use.
struct Shared {
    name: Arc<str>,
    /// Detached, since the manager keeps a handle of each child.
    manager: Manager,
    stats: Mutex<RelayStats>,
    /// Asks it to take no more events, and to leave when the rest are published.
    closing: Notify,
    /// The broker has acknowledged everything, including that this relay has left.
    has_left: AtomicBool,
    /// The actor has been dropped.
    has_ended: watch::Sender<bool>,
}

/// A relay's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RelayStats {
    /// Whether it has a link to the broker.
    pub connected: bool,
    /// Messages that the broker has acknowledged.
    pub published: u64,
    /// Those among them that it had already, from another relay or an earlier attempt.
    pub duplicates: u64,
    /// Messages that were discarded, and marked as such in the feed.
    pub dropped: u64,
}

impl Relay {
    /// Its name among the manager's children.
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    /// The present counters.
    pub fn stats(&self) -> RelayStats {
        *self.shared.stats.lock()
    }

    /// Publishes what is queued, says that this relay has left, and ends. Fails if that is not
    /// done within `grace`; remote subscriptions then mark the hole.
    pub async fn close(&self, grace: Duration) -> Result<RelayStats, Error> {
        self.shared.manager.remove(self.name(), grace).await;
        // An earlier call may have removed it, and be waiting with a grace of its own.
        let mut has_ended = self.shared.has_ended.subscribe();
        _ = has_ended.wait_for(|has_ended| *has_ended).await;
        match self.shared.has_left.load(Ordering::Acquire) {
            true => Ok(self.stats()),
            false => Err(Error::unreachable(
                "the relay ended with records unpublished",
            )),
        }
    }

    /// Makes the actor panic in a handler, to test what a restart does to your program.
    #[cfg(feature = "testkit")]
    pub fn inject_panic(&self) {
        self.addr.do_send(crate::supervise::InjectPanic);
    }
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Relay").field(&self.shared.name).finish()
    }
}

impl Handle for Relay {
    fn attach(self, lifeline: Lifeline) -> Self {
        Self {
            _lifeline: lifeline,
            ..self
        }
    }
}

impl Manager {
    /// Starts a [`Relay`], which publishes what `subscriber` takes from its connection from this
    /// call on. Its queue's size and overflow policy decide what happens while the broker is slow or
    /// away. Fails if the broker cannot be reached now.
    pub fn relay(
        &self,
        feed: &Feed,
        subscriber: Subscriber,
    ) -> impl Future<Output = Result<Relay, Error>> + Send + use<> {
        let (manager, feed, events) = (self.clone(), feed.clone(), subscriber.events());
        async move {
            let (detached, (started, linked)) = (manager.detached(), oneshot::channel());
            let relay = manager.adopt(None, |seat, _addr| {
                let shared = Arc::new(Shared {
                    name: seat.name().clone(),
                    manager: detached,
                    stats: Mutex::default(),
                    closing: Notify::new(),
                    has_left: AtomicBool::new(false),
                    has_ended: watch::Sender::new(false),
                });
                let publisher = Publisher::new(feed, events, shared.clone(), started);
                let relay = Relay {
                    #[cfg(feature = "testkit")]
                    addr: _addr,
                    shared: shared.clone(),
                    _lifeline: Lifeline::default(),
                };
                (RelayActor::new(publisher, shared, seat), relay)
            });
            let gone = || Error::new(ErrorKind::ShuttingDown, "no relay was started");
            let relay = relay.await.map_err(|_| gone())?;
            if let Err(error) = linked.await.unwrap_or_else(|_| Err(gone())) {
                manager.remove(relay.name(), Duration::ZERO).await;
                return Err(error);
            }
            Ok(relay)
        }
    }
}
