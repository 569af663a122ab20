//! What a subscriber chooses, and the stream that it reads.

use std::{
    fmt, mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use actix::Recipient;
use futures::{Stream, StreamExt};
use tokio::task::coop;

use super::{
    Channel, Event, Feed, Quote, book::Top, link::Link, market::Reader, name::Name, queue::Queue,
};
use crate::Subscription;

/// How many events go to a mailbox before we wait for the actor to have handled them.
const ROUND: usize = 64;

/// The options of a new subscriber to one market. Finish with [`events`](Self::events) or
/// [`recipient`](Self::recipient).
///
/// One that arrives late first gets the present book or quote, or the `Stale` or `Gap` that holds.
///
/// Subscribing does not fail. If the venue refuses the symbol, the subscriber gets a `Stale` or
/// `Gap` with [`Cause::Refused`](super::Cause::Refused).
///
/// ```
/// # fn run(feed: actix_tether::markets::Feed) {
/// // Always the latest book, however slowly it is read.
/// let latest = feed.book("BTC/USD").levels(5).events();
/// // Every change of the top 25 levels, unless the reader falls 1,000 behind.
/// let changes = feed.book("BTC/USD").levels(25).backlog(1_000).events();
/// # }
/// ```
#[derive(Debug)]
#[must_use = "nothing is subscribed until a form is chosen"]
pub struct Subscriber {
    feed: Feed,
    channel: Channel,
    symbol: Arc<str>,
    levels: usize,
    backlog: usize,
}

impl Subscriber {
    /// How many levels of each side a book has: 10 by default, and at least 1. Only these are
    /// copied, and only when one changes. Trades and quotes ignore it.
    ///
    /// A stream has no more than the [depth](super::Config::depth) that the venue is asked for,
    /// while a snapshot over REST is made deep enough.
    pub fn levels(mut self, levels: usize) -> Self {
        if self.channel == Channel::Book {
            self.levels = levels.max(1);
        }
        self
    }

    /// How many events may wait for this subscriber, at least 1.
    ///
    /// For books and quotes the default is 1, so the subscriber always gets the latest. With more
    /// it gets every change, and skips to the latest if it falls that far behind. For trades the
    /// default is 10,000, beyond which the oldest go and an [`Event::Gap`] stands for them.
    pub fn backlog(mut self, events: usize) -> Self {
        self.backlog = events;
        self
    }

    /// A stream of the events. Dropping it unsubscribes.
    pub fn events(self) -> Events {
        let queue = Queue::new(self.backlog);
        let reader = Reader::new(
            Name::new(self.feed.shared.config.venue.name(), &self.symbol),
            self.channel,
            self.levels,
            queue.clone(),
        );
        Events {
            place: self.feed.shared.add(self.channel, self.symbol, reader),
            queue,
            taken: Top::default(),
        }
    }

    /// Sends the events to an actor's mailbox, no faster than it handles them. That goes on until
    /// the actor stops, the market is [removed](Feed::remove), or the subscription is ended.
    pub fn recipient(self, recipient: Recipient<Event>) -> Subscription {
        let runtime = self.feed.shared.runtime.clone();
        let mut rounds = self.events().ready_chunks(ROUND);
        let task = runtime.spawn(async move {
            while recipient.connected()
                && let Some(mut round) = rounds.next().await
                && let Some(last) = round.pop()
            {
                round.into_iter().for_each(|it| recipient.do_send(it));
                // It fails too if the actor restarts, and then the mailbox goes on.
                let _ = recipient.send(last).await;
            }
        });
        let task = task.abort_handle();
        Subscription::new(move || task.abort())
    }

    pub(super) fn new(feed: Feed, channel: Channel, symbol: &str) -> Self {
        let (levels, backlog) = match channel {
            Channel::Book => (10, 1),
            Channel::Quotes => (1, 1),
            Channel::Trades => (0, 10_000),
        };
        Self {
            feed,
            channel,
            symbol: symbol.into(),
            levels,
            backlog,
        }
    }
}

/// One market's events. It ends after a notice of [`Cause::Stopped`](super::Cause::Stopped).
#[must_use = "dropping the stream unsubscribes"]
pub struct Events {
    queue: Arc<Queue>,
    /// The connection and topic that it is on.
    place: Option<(Arc<Link>, Arc<str>)>,
    /// The last book that was taken, to which the changes of the next refer.
    taken: Top,
}

impl Stream for Events {
    type Item = Event;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        let budget = ready!(coop::poll_proceed(cx));
        let mut event = ready!(self.queue.poll_take(cx));
        budget.made_progress();
        match &mut event {
            Some(Event::Book(book) | Event::Quote(Quote(book))) => {
                book.before = mem::replace(&mut self.taken, book.top.clone());
            }
            Some(Event::Stale(_)) => self.taken = Top::default(),
            _ => {}
        }
        Poll::Ready(event)
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        if let Some((link, topic)) = &self.place {
            link.remove(topic, &self.queue);
        }
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let topic = self.place.as_ref().map(|(_, topic)| topic);
        f.debug_tuple("Events").field(&topic).finish()
    }
}
