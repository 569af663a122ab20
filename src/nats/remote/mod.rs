//! A relayed feed, delivered as a connection would deliver it.

mod bookmark;
mod merge;
mod outlet;
mod reader;

use std::{fmt, sync::Arc, time::Duration};

use actix::Recipient;
use tokio::{
    sync::{Mutex, oneshot},
    task::JoinHandle,
};

use self::{outlet::Outlet, reader::Reader};
use super::{Error, Feed, link::Outage};
use crate::Subscription;
use crate::ws::{Batches, Door, Event, Events, Subscriber};

/// A subscription to a [`Feed`], from [`Feed::remote`] or [`Feed::resume`].
///
/// Subscribe as to a [`Connection`](crate::ws::Connection), then [`connect`](Self::connect).
/// Dropping it ends the subscriptions, after what is queued.
#[must_use = "dropping it ends its subscriptions"]
pub struct Remote {
    name: String,
    door: Arc<Door>,
    stage: Mutex<Stage>,
}

/// Where a subscription with no saved place begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// With what is stored after [`Remote::connect`].
    #[default]
    Now,
    /// With the oldest record that the broker still has.
    Oldest,
}

impl Remote {
    /// Finds its place and starts reading. If that fails it can be called again; once it has
    /// succeeded, the subscription outlasts any outage of the broker.
    ///
    /// # Panics
    ///
    /// Outside an actix system.
    pub async fn connect(&self) -> Result<(), Error> {
        let mut stage = self.stage.lock().await;
        let Some(reader) = &mut stage.waiting else {
            return Ok(());
        };
        let cursor = reader.attach().await?;
        let (close, closing) = oneshot::channel();
        let start = |reader: Reader| (close, actix_rt::spawn(reader.run(cursor, closing)));
        stage.running = stage.waiting.take().map(start);
        Ok(())
    }

    /// Stops reading, gives subscribers up to `grace` to deal with what is queued, and saves the
    /// place that they have reached, if it keeps one. Drop a stream that you have done with first.
    pub async fn close(self, grace: Duration) -> Result<(), Error> {
        let Some((close, task)) = self.stage.into_inner().running else {
            return Ok(());
        };
        _ = close.send(grace);
        task.await.map_err(Error::unreachable)?
    }

    /// Sends every event to an actor, with the default options.
    pub fn subscribe(&self, recipient: Recipient<Event>) -> Subscription {
        self.subscriber().recipient(recipient)
    }

    /// Every event as a stream, with the default options.
    pub fn events(&self) -> Events {
        self.subscriber().events()
    }

    /// Every event as a stream of batches, with the default options. Each holds one message.
    pub fn batches(&self) -> Batches {
        self.subscriber().batches()
    }

    /// A new subscriber with a filter, a topic, a queue size or an overflow policy of its own.
    pub fn subscriber(&self) -> Subscriber {
        Subscriber::new(self.door.clone())
    }

    pub(super) fn new(feed: Feed, key: Option<String>, start: Start) -> Self {
        let (name, door) = (feed.name.clone(), Arc::<Door>::default());
        let outlet = Outlet::new(door.clone(), key.is_some());
        let reader = Reader {
            feed,
            key,
            start: Some(start),
            outlet,
            outage: Outage::default(),
        };
        let stage = Mutex::new(Stage {
            waiting: Some(reader),
            running: None,
        });
        Self { name, door, stage }
    }
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Remote")
            .field("feed", &self.name)
            .finish_non_exhaustive()
    }
}

struct Stage {
    waiting: Option<Reader>,
    running: Option<(oneshot::Sender<Duration>, Task)>,
}

type Task = JoinHandle<Result<(), Error>>;
