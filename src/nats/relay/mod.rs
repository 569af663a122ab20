//! Publishes a connection's events, with a bounded number awaiting the broker's word.

pub(super) mod scribe;

use std::{sync::Arc, time::Duration};

use async_nats::jetstream::stream::Stream;
use futures::{
    FutureExt, StreamExt,
    future::{Fuse, OptionFuture},
    stream::FuturesOrdered,
};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::{
    sync::oneshot,
    task::JoinHandle,
    time::{MissedTickBehavior, interval, timeout},
};

use self::scribe::Scribe;
use super::{
    Error, Feed,
    link::{Link, Outage, answer},
    notice::Notice,
};
use crate::ws::{Event, Events};

/// The most records and bytes that may await an acknowledgement.
const WINDOW: usize = 1_024;
const WINDOW_BYTES: usize = 8 << 20;
/// How often a relay says that it is alive.
const BEAT: Duration = Duration::from_secs(1);

/// Publishes one connection's events to a [`Feed`], from [`Feed::relay`].
///
/// It runs until it is closed, its connection is gone, or its overflow policy evicts it. Dropping
/// this handle leaves it running.
#[derive(Debug)]
pub struct Relay {
    stats: Arc<Mutex<RelayStats>>,
    close: oneshot::Sender<()>,
    task: JoinHandle<()>,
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
    /// The present counters.
    pub fn stats(&self) -> RelayStats {
        *self.stats.lock()
    }

    /// Publishes what is queued, says that this relay has left, and ends. Fails if that is not
    /// done within `grace`; remote subscriptions then mark the hole.
    pub async fn close(mut self, grace: Duration) -> Result<RelayStats, Error> {
        _ = self.close.send(());
        let ended = timeout(grace, &mut self.task).await;
        self.task.abort();
        ended
            .map_err(Error::unreachable)?
            .map_err(Error::unreachable)?;
        Ok(*self.stats.lock())
    }

    pub(super) async fn start(feed: Feed, events: Events) -> Result<Self, Error> {
        let opened = feed.open().await?;
        let (close, closing) = oneshot::channel();
        let stats = Arc::new(Mutex::new(RelayStats {
            connected: true,
            ..RelayStats::default()
        }));
        let publisher = Publisher {
            // Small enough to be exact in any reader's JSON.
            scribe: Scribe::new(feed.name.clone(), rand::random::<u64>() >> 11),
            feed,
            events: Some(events),
            closing: closing.fuse(),
            stats: stats.clone(),
            outage: Outage::default(),
        };
        let task = actix_rt::spawn(publisher.run(opened));
        Ok(Self { stats, close, task })
    }
}

struct Publisher {
    feed: Feed,
    /// `None` once the relay has left, so that it does not hold the connection up.
    events: Option<Events>,
    closing: Fuse<oneshot::Receiver<()>>,
    /// Its records stay until they are acknowledged, and are sent again on a new link.
    scribe: Scribe,
    stats: Arc<Mutex<RelayStats>>,
    outage: Outage,
}

impl Publisher {
    async fn run(mut self, opened: (Link, Stream)) {
        let mut opened = Ok(opened);
        loop {
            let outcome = match opened {
                Ok((link, stream)) => link.guard(self.publish(&link, &stream)).await,
                Err(error) => Err(error),
            };
            self.stats.lock().connected = false;
            let Err(error) = outcome else {
                return;
            };
            self.outage.wait(&self.feed.name, &error).await;
            opened = self.feed.open().await;
        }
    }

    async fn publish(&mut self, link: &Link, stream: &Stream) -> Result<(), Error> {
        self.stats.lock().connected = true;
        self.fit(link, stream);
        let (mut acks, mut bytes) = (FuturesOrdered::new(), 0);
        let mut beat = interval(BEAT);
        beat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let has_room = |count, bytes| count < WINDOW && bytes < WINDOW_BYTES;
            while has_room(acks.len(), bytes)
                && let Some(record) = self.scribe.records.get(acks.len()).cloned()
            {
                let jetstream = &link.jetstream;
                let sent =
                    jetstream.publish_with_headers(record.subject, record.headers, record.payload);
                acks.push_back(answer(sent.await.map_err(Error::unreachable)?));
                bytes += record.size;
            }
            let is_open = self.events.is_some();
            if !is_open && acks.is_empty() {
                return Ok(());
            }
            tokio::select! {
                biased;
                Some(ack) = acks.next() => bytes -= self.acknowledge(ack?.duplicate),
                _ = beat.tick(), if is_open => self.scribe.write_notice(&Notice::Beat),
                Ok(()) = &mut self.closing => self.events.iter().for_each(Events::seal),
                Some(event) = OptionFuture::from(self.events.as_mut().map(StreamExt::next)),
                    if has_room(acks.len(), bytes) => match event {
                    None | Some(Event::Evicted(_)) => {
                        self.events = None;
                        self.scribe.write_notice(&Notice::Left);
                    }
                    Some(event) => self.scribe.handle_event(&event),
                },
            }
        }
    }

    /// Returns the size of the record.
    fn acknowledge(&mut self, duplicate: bool) -> usize {
        let record = self.scribe.records.pop_front();
        let record = record.expect("a record stays until it is acknowledged");
        self.outage.end();
        let mut stats = self.stats.lock();
        stats.published += u64::from(record.ends_message);
        stats.duplicates += u64::from(record.ends_message && duplicate);
        stats.dropped = self.scribe.lost;
        record.size
    }

    /// The broker may have come back with a lower size limit than waiting records were cut for.
    fn fit(&mut self, link: &Link, stream: &Stream) {
        let of_stream = stream.cached_info().config.max_message_size;
        let of_stream = usize::try_from(of_stream).ok().filter(|size| *size > 0);
        let max_size = link
            .client
            .max_payload()
            .min(of_stream.unwrap_or(usize::MAX));
        self.scribe.max_size = max_size;
        let (before, mut messages) = (self.scribe.records.len(), 0);
        self.scribe.records.retain(|record| {
            messages += u64::from(record.size > max_size && record.ends_message);
            record.size <= max_size
        });
        if self.scribe.records.len() < before {
            self.scribe.write_notice(&Notice::Dropped {
                messages,
                notices: 0,
            });
        }
    }
}
