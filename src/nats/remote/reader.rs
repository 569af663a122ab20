//! Pulls a feed's records from the broker in order, across any number of links.

use std::{future::poll_fn, task::Poll, time::Duration};

use async_nats::{
    Message, StatusCode,
    jetstream::{
        consumer::{AckPolicy, DeliverPolicy, pull},
        kv,
    },
};
use futures::StreamExt;
use serde_json::json;
use tokio::{
    sync::oneshot,
    time::{Instant, MissedTickBehavior, interval, sleep, sleep_until},
};

use super::{
    Start,
    bookmark::{Bookmark, Journal, Place},
    merge::{Merge, STEP},
    outlet::Outlet,
};
use crate::{
    limit::after,
    nats::{
        Error, Feed,
        feed::identity,
        link::{Link, Outage, PATIENCE, answer},
        record::Record,
    },
    ws::{self, Event},
};

/// The most that one request brings, and so the most that waits outside the subscribers' queues.
const PULL: usize = 2_048;
const PULL_BYTES: usize = 8 << 20;
const SAVE_EVERY: Duration = Duration::from_millis(200);
/// How often a closing subscription looks whether its subscribers are done.
const DRAIN_CHECK: Duration = Duration::from_millis(10);

pub(super) struct Reader {
    pub(super) feed: Feed,
    /// Where the place is kept, if it is.
    pub(super) key: Option<String>,
    /// `None` once the place to begin is known.
    pub(super) start: Option<Start>,
    pub(super) outlet: Outlet,
    pub(super) outage: Outage,
}

/// A consumer that begins at the next record. The broker forgets it once it is left unused.
pub(super) struct Cursor {
    link: Link,
    store: Option<kv::Store>,
    pull_subject: String,
}

impl Reader {
    pub(super) async fn attach(&mut self) -> Result<Cursor, Error> {
        let (link, stream) = self.feed.open().await?;
        let store = match self.key {
            Some(_) => Some(link.bucket(&self.feed.broker).await?),
            None => None,
        };
        let state = &stream.cached_info().state;
        let (oldest, newest) = (state.first_sequence.saturating_sub(1), state.last_sequence);
        let identity = identity(&stream);
        if let Some(start) = self.start {
            let saved = match store.as_ref().zip(self.key.as_ref()) {
                Some((store, key)) => answer(store.get(key)).await?,
                None => None,
            };
            let top = if start == Start::Oldest {
                oldest
            } else {
                newest
            };
            let place = Place {
                floor: top,
                top,
                ..Place::default()
            };
            let fresh = || {
                Ok(Bookmark {
                    place,
                    ..Bookmark::default()
                })
            };
            let bookmark = saved.map_or_else(fresh, |json| Bookmark::decode(&json))?;
            self.outlet.step(|merge| *merge = Merge::resume(&bookmark));
            (self.outlet.journal, self.start) = (Journal::new(bookmark), None);
        }
        let known = self.outlet.journal.bookmark.stream.as_ref();
        let is_another = known
            .zip(identity.as_ref())
            .is_some_and(|(old, new)| old != new);
        if is_another || newest < self.outlet.merge.place().top {
            // One that has only lost its end still holds what was delivered.
            let position = if is_another { oldest } else { newest };
            self.outlet.step(|merge| merge.handle_new_stream(position));
            let place = self.outlet.merge.place();
            self.outlet.journal = Journal::new(Bookmark {
                place,
                ..Bookmark::default()
            });
        }
        self.outlet.journal.bookmark.stream = identity;
        let start_sequence = self.outlet.merge.read() + 1;
        let consumer = stream.create_consumer(pull::Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence },
            ack_policy: AckPolicy::None,
            inactive_threshold: Duration::from_secs(30),
            memory_storage: true,
            num_replicas: 1,
            ..pull::Config::default()
        });
        let consumer = link.guard(answer(consumer)).await?;
        let info = consumer.cached_info();
        let pull_subject = format!(
            "$JS.API.CONSUMER.MSG.NEXT.{}.{}",
            info.stream_name, info.name
        );
        self.save(store.as_ref()).await?;
        Ok(Cursor {
            link,
            store,
            pull_subject,
        })
    }

    /// Reads until `closing` gives a grace period or is dropped.
    pub(super) async fn run(
        mut self,
        cursor: Cursor,
        closing: oneshot::Receiver<Duration>,
    ) -> Result<(), Error> {
        let grace = tokio::select! {
            biased;
            grace = closing => grace.unwrap_or_default(),
            never = self.read(cursor) => match never {},
        };
        let deadline = after(Instant::now(), grace);
        while !self.outlet.settle() && Instant::now() < deadline {
            sleep(DRAIN_CHECK).await;
        }
        if self.key.is_none() {
            return Ok(());
        }
        let link = Link::open(&self.feed.broker).await?;
        self.save(Some(&link.bucket(&self.feed.broker).await?))
            .await
    }

    async fn read(&mut self, cursor: Cursor) -> std::convert::Infallible {
        let mut cursor = Ok(cursor);
        loop {
            let Err(error) = match cursor {
                Ok(cursor) => cursor.link.guard(self.pull(&cursor)).await,
                Err(error) => Err(error),
            };
            self.outage.wait(&self.feed.name, &error).await;
            // One failure may be no more than a consumer that expired while a subscriber was slow.
            if self.outage.failures() == 2 {
                let error = ws::Error::new(ws::ErrorKind::Relay, error);
                self.outlet.hub.announce(Event::Error(error));
            }
            _ = poll_fn(|cx| Poll::Ready(self.outlet.poll_room(cx))).await;
            cursor = self.attach().await;
        }
    }

    async fn pull(&mut self, cursor: &Cursor) -> Result<std::convert::Infallible, Error> {
        let client = &cursor.link.client;
        let inbox = client.new_inbox();
        let mut replies = answer(client.subscribe(inbox.clone())).await?;
        let max_bytes = PULL_BYTES.max(2 * client.max_payload());
        let request =
            json!({ "batch": PULL, "max_bytes": max_bytes, "expires": STEP.as_nanos() as u64 });
        let mut save = interval(SAVE_EVERY);
        save.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut delivered, mut owed) = (0, 0);
        let mut silence = std::pin::pin!(sleep_until(Instant::now()));
        loop {
            let outlet = &mut self.outlet;
            let next = poll_fn(|cx| {
                std::task::ready!(outlet.poll_room(cx));
                if owed == 0 {
                    return Poll::Ready(Ok(None));
                }
                match replies.poll_next_unpin(cx) {
                    Poll::Ready(Some(reply)) => Poll::Ready(Ok(Some(reply))),
                    Poll::Ready(None) => Poll::Ready(Err(Error::unreachable("the link broke"))),
                    Poll::Pending => silence
                        .as_mut()
                        .poll(cx)
                        .map(|()| Err(Error::unreachable("it does not answer"))),
                }
            });
            let reply = tokio::select! {
                biased;
                _ = save.tick(), if self.key.is_some() => {
                    self.outlet.settle();
                    self.save(cursor.store.as_ref()).await?;
                    continue;
                }
                reply = next => reply?,
            };
            silence.as_mut().reset(Instant::now() + PATIENCE);
            let Some(reply) = reply else {
                let (subject, body) = (cursor.pull_subject.clone(), request.to_string().into());
                answer(client.publish_with_reply(subject, inbox.clone(), body)).await?;
                owed = PULL;
                continue;
            };
            let why = reply
                .description
                .as_deref()
                .unwrap_or("the consumer is gone");
            match reply.status {
                None => {
                    delivered += 1;
                    self.take(&reply, delivered)?;
                    owed -= 1;
                }
                Some(StatusCode::TIMEOUT) if owed == PULL => {
                    self.outlet.step(Merge::handle_idle);
                    owed = 0;
                }
                Some(StatusCode::TIMEOUT) => owed = 0,
                Some(_) if why.contains("MaxBytes") => owed = 0,
                Some(_) => return Err(Error::refused(why)),
            }
            self.outage.end();
        }
    }

    /// `delivered` is what the consumer's own count must be, if nothing was lost on the way.
    fn take(&mut self, reply: &Message, delivered: u64) -> Result<(), Error> {
        let receipt = reply.reply.as_deref().and_then(receipt);
        let [position, _, nanos] = receipt
            .filter(|[_, count, _]| *count == delivered)
            .ok_or_else(|| Error::unreachable("a record was lost on the way"))?;
        let record = Record::decode(&reply.subject, reply.headers.as_ref(), &reply.payload);
        let stored_at = Duration::from_nanos(nanos);
        self.outlet
            .step(|merge| merge.handle_record(position, stored_at, record));
        Ok(())
    }

    async fn save(&mut self, store: Option<&kv::Store>) -> Result<(), Error> {
        let journal = &mut self.outlet.journal;
        if let (Some(store), Some(key), false) = (store, &self.key, journal.is_saved) {
            answer(store.put(key, journal.bookmark.encode().into())).await?;
            journal.is_saved = true;
        }
        Ok(())
    }
}

/// A record's place in the stream, its place in the consumer's count, and when it was stored.
fn receipt(subject: &str) -> Option<[u64; 3]> {
    // The longer form has a domain and an account before the stream's name.
    let skip = if subject.split('.').count() == 9 {
        5
    } else {
        7
    };
    let mut numbers = subject
        .split('.')
        .skip(skip)
        .map(|token| token.parse().ok());
    Some([numbers.next()??, numbers.next()??, numbers.next()??])
}
