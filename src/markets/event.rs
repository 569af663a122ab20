//! What subscribers receive.

use std::{fmt, sync::Arc, time::SystemTime};

use tokio::time::Instant;

use super::{Book, Quote, Trade, name::Name};
use crate::limit::system_time;

/// A book, quote or trade of one market, or a warning about it.
///
/// A failure is an event too: [`Stale`](Self::Stale) for books and quotes, and [`Gap`](Self::Gap)
/// for trades. The feed goes on trying to heal every [`Cause`] but `Stopped`.
///
/// ```
/// use actix_tether::{BoxError, Manager, markets::{Cause, Event, Feed}};
/// use actix_tether::testkit::{market::{Format, Market}, simulate};
/// use futures::StreamExt;
///
/// simulate(1, async {
///     let market = Market::builder(Format::Kraken).symbols(["BTC/USD"]).build();
///     let venue = market.venue();
///     let feed = Feed::start(&Manager::start(), market.config()).await?;
///
///     let mut books = feed.book("BTC/USD").events();
///     assert!(matches!(books.next().await, Some(Event::Book(_))));
///
///     venue.reset(); // the link breaks
///     let Some(Event::Stale(notice)) = books.next().await else { panic!() };
///     assert_eq!(notice.cause(), Cause::Disconnected);
///
///     assert!(matches!(books.next().await, Some(Event::Book(_)))); // the feed has healed
///     Ok::<(), BoxError>(())
/// }).unwrap();
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The levels that the subscriber asked for have changed, or are proved again.
    Book(Book),
    /// The best bid or ask has changed, or is proved again.
    Quote(Quote),
    /// The last book or quote cannot be relied on. That holds until the next one.
    Stale(Notice),
    /// A new trade.
    Trade(Trade),
    /// Trades may be missing between the one before this event and the one after it.
    Gap(Notice),
}

impl Event {
    /// The [name](super::Venue::name) of the venue, such as `binance-spot`. Venues share symbols, so
    /// an actor that follows several tells their markets apart by both.
    pub fn venue(&self) -> &str {
        self.name().venue()
    }

    /// The market, as it was spelled in subscribing.
    pub fn symbol(&self) -> &str {
        self.name().symbol()
    }

    fn name(&self) -> &Name {
        match self {
            Self::Book(book) | Self::Quote(Quote(book)) => &book.name,
            Self::Trade(trade) => &trade.name,
            Self::Stale(notice) | Self::Gap(notice) => &notice.name,
        }
    }
}

impl actix::Message for Event {
    type Result = ();
}

/// Why a book is stale, or trades may be missing. It displays as a line for a log.
#[derive(Clone, Debug)]
pub struct Notice {
    name: Name,
    doubt: Doubt,
    timestamp: SystemTime,
}

impl Notice {
    /// A notice of this cause, for a test of code that takes one. Its venue is empty.
    pub fn new(symbol: &str, cause: Cause) -> Self {
        Self::of(&Name::new("", symbol), cause.into())
    }

    /// The [name](super::Venue::name) of the venue, such as `binance-spot`.
    pub fn venue(&self) -> &str {
        self.name.venue()
    }

    /// The market, as it was spelled in subscribing.
    pub fn symbol(&self) -> &str {
        self.name.symbol()
    }

    /// What happened.
    pub fn cause(&self) -> Cause {
        self.doubt.cause
    }

    /// When it was noticed, on the [system's clock](crate::limit::system_time).
    pub fn timestamp(&self) -> SystemTime {
        self.timestamp
    }

    pub(super) fn of(name: &Name, doubt: Doubt) -> Self {
        Self {
            name: name.clone(),
            doubt,
            timestamp: system_time(Instant::now()),
        }
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.venue().is_empty() {
            write!(f, "{} ", self.venue())?;
        }
        write!(f, "{}: {}", self.symbol(), self.doubt.cause)?;
        (self.doubt.detail.iter()).try_for_each(|detail| write!(f, ": {detail}"))
    }
}

/// The causes of a [`Notice`]. The feed goes on trying to heal all but `Stopped`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// The socket has closed, or cannot be opened.
    Disconnected,
    /// The venue's numbers show that a message is missing.
    Lost,
    /// The book does not give the venue's checksum.
    Checksum,
    /// The best bid is at or above the best ask.
    Crossed,
    /// A message could not be read.
    Unreadable,
    /// The market moved to a new socket or subscription, and nothing proves that they meet.
    Unproven,
    /// The venue refused the market, or has not answered. Check the symbol.
    Refused,
    /// No snapshot has come that the stream can be joined to.
    NoSnapshot,
    /// Prices have moved past the levels of the last snapshot, so too few are known.
    Shallow,
    /// The market carried nothing for [`Config::quiet_after`](super::Config::quiet_after).
    Quiet,
    /// This subscriber fell behind, and the oldest of its trades were discarded.
    Overflow,
    /// The market was removed, the venue has no such channel, or the connection has given up or
    /// shut down. No event follows.
    Stopped,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Disconnected => "disconnected",
            Self::Lost => "a message was lost",
            Self::Checksum => "the checksum differs",
            Self::Crossed => "the book is crossed",
            Self::Unreadable => "a message is unreadable",
            Self::Unproven => "continuity is unproven",
            Self::Refused => "refused by the venue",
            Self::NoSnapshot => "no usable snapshot",
            Self::Shallow => "too few levels are known",
            Self::Quiet => "silent for too long",
            Self::Overflow => "the subscriber fell behind",
            Self::Stopped => "stopped",
        })
    }
}

/// A cause, with the venue's or the connection's words.
#[derive(Clone, Debug)]
pub(super) struct Doubt {
    pub(super) cause: Cause,
    detail: Option<Arc<str>>,
}

impl Doubt {
    pub(super) fn new(cause: Cause, detail: impl fmt::Display) -> Self {
        // The words may be a peer's, so they are kept short and to one line.
        let words = detail.to_string();
        let words = words.chars().filter(|it| !it.is_control()).take(300);
        let detail = Some(words.collect::<String>().into());
        Self { cause, detail }
    }
}

impl From<Cause> for Doubt {
    fn from(cause: Cause) -> Self {
        let detail = None;
        Self { cause, detail }
    }
}
