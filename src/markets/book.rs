//! Books and best quotes, as subscribers see them.

use std::{cmp::Ordering, fmt, iter, sync::Arc, time::SystemTime};

use rust_decimal::Decimal;
use serde::{Deserialize, Deserializer, Serialize, de};
use tokio::time::Instant;

use super::{name::Name, number::Quoted};
use crate::limit::system_time;

/// The side of an order.
///
/// It serializes as `"buy"` or `"sell"`. It also deserializes from `"Buy"`, `"BUY"` and `"bid"`, and
/// from `"Sell"`, `"SELL"`, `"ask"` and `"offer"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    /// A bid, or a taker who buys.
    #[serde(alias = "Buy", alias = "BUY", alias = "bid")]
    Buy,
    /// An ask, or a taker who sells.
    #[serde(alias = "Sell", alias = "SELL", alias = "ask", alias = "offer")]
    Sell,
}

impl Side {
    /// The other side.
    #[must_use]
    pub fn opposite(self) -> Self {
        match self {
            Self::Buy => Self::Sell,
            Self::Sell => Self::Buy,
        }
    }

    /// `Greater` if `a` is the better price on this side.
    #[inline]
    pub(super) fn compare(self, a: Decimal, b: Decimal) -> Ordering {
        // Most venues write every price of a market with the same number of places.
        let order = match a.scale() == b.scale() {
            true => a.mantissa().cmp(&b.mantissa()),
            false => a.cmp(&b),
        };
        match self {
            Self::Buy => order,
            Self::Sell => order.reverse(),
        }
    }
}

/// `buy` or `sell`.
impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Buy => "buy",
            Self::Sell => "sell",
        })
    }
}

/// All that is offered at one price.
///
/// It deserializes from an array of strings, `["9.5", "2"]`, and ignores any further items. For
/// bare numbers, use [`levels`](super::levels). It serializes as two such strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Level {
    /// The price, with the digits that the venue sent.
    pub price: Decimal,
    /// The size, in the venue's unit, which for derivatives may be contracts.
    pub size: Decimal,
}

impl Serialize for Level {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // As text, since a feature of `rust_decimal` that another crate turns on makes it a float.
        serializer.collect_seq([self.price, self.size].map(|number| number.to_string()))
    }
}

impl<'de> Deserialize<'de> for Level {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(LevelVisitor)
    }
}

struct LevelVisitor;

impl<'de> de::Visitor<'de> for LevelVisitor {
    type Value = Level;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a price and a size")
    }

    #[inline]
    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Level, A::Error> {
        let missing = |at| de::Error::invalid_length(at, &self);
        let Quoted(price) = items.next_element()?.ok_or_else(|| missing(0))?;
        let Quoted(size) = items.next_element()?.ok_or_else(|| missing(1))?;
        while items.next_element::<de::IgnoredAny>()?.is_some() {}
        Ok(Level { price, size })
    }
}

/// The best levels of both sides, as the venue had them at one moment. Cloning is cheap.
///
/// Two books are equal if their symbols and levels are.
///
/// A book does not change, and cannot tell that it is out of date. Stop using it when its
/// subscriber gets [`Event::Stale`](super::Event::Stale). Either side may be empty.
///
/// ```
/// use actix_tether::markets::{Book, Decimal, Level};
///
/// fn spread(book: &Book) -> Option<Decimal> {
///     Some(book.best_ask()?.price - book.best_bid()?.price)
/// }
///
/// // Outside a test, `Feed::book` delivers them.
/// let bid = Level { price: Decimal::from(100), size: Decimal::ONE };
/// let ask = Level { price: Decimal::from(103), size: Decimal::TWO };
/// assert_eq!(spread(&Book::new("BTC/USD", &[bid], &[ask])), Some(Decimal::from(3)));
/// assert_eq!(spread(&Book::new("BTC/USD", &[bid], &[])), None);
/// ```
#[derive(Clone)]
pub struct Book {
    pub(super) name: Name,
    pub(super) top: Top,
    /// What the same subscriber was given last.
    pub(super) before: Top,
    pub(super) stamp: Stamp,
}

impl Book {
    /// A book of these levels, each side best first, for a test of code that takes one. Its venue
    /// is empty.
    pub fn new(symbol: &str, bids: &[Level], asks: &[Level]) -> Self {
        Self {
            name: Name::new("", symbol),
            top: Top::new(bids.iter(), asks.iter()),
            before: Top::default(),
            stamp: Stamp::received(system_time(Instant::now())),
        }
    }

    /// The [name](super::Venue::name) of the venue, such as `binance-spot`.
    pub fn venue(&self) -> &str {
        self.name.venue()
    }

    /// The market, as it was spelled in subscribing.
    pub fn symbol(&self) -> &str {
        self.name.symbol()
    }

    /// The bids, highest first.
    pub fn bids(&self) -> &[Level] {
        self.top.side(Side::Buy)
    }

    /// The asks, lowest first.
    pub fn asks(&self) -> &[Level] {
        self.top.side(Side::Sell)
    }

    /// The highest bid, if there is one.
    pub fn best_bid(&self) -> Option<Level> {
        self.bids().first().copied()
    }

    /// The lowest ask, if there is one.
    pub fn best_ask(&self) -> Option<Level> {
        self.asks().first().copied()
    }

    /// The price halfway between the best bid and the best ask, if there are both.
    pub fn mid(&self) -> Option<Decimal> {
        let (bid, ask) = (self.best_bid()?.price, self.best_ask()?.price);
        bid.checked_add(ask.checked_sub(bid)? / Decimal::TWO)
    }

    /// How it differs from the last book that this subscriber took: bids and then asks, best first.
    ///
    /// A size of zero means that the level has left these levels, and perhaps the venue's book. In
    /// the first book, and the first after a `Stale`, every level is a change.
    pub fn changes(&self) -> impl Iterator<Item = (Side, Level)> {
        [Side::Buy, Side::Sell].into_iter().flat_map(|side| {
            let changed = difference(side, self.before.side(side), self.top.side(side));
            changed.map(move |level| (side, level))
        })
    }

    /// The venue's number for this state of the book, if it numbers them.
    pub fn sequence(&self) -> Option<u64> {
        self.stamp.sequence
    }

    /// The time that the venue put on the latest update, if any.
    pub fn venue_time(&self) -> Option<SystemTime> {
        self.stamp.venue_time
    }

    /// When that update was read, on the [system's clock](crate::limit::system_time).
    pub fn timestamp(&self) -> SystemTime {
        self.stamp.received
    }
}

impl PartialEq for Book {
    fn eq(&self, other: &Self) -> bool {
        self.symbol() == other.symbol() && self.top == other.top
    }
}

impl Eq for Book {}

impl fmt::Debug for Book {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Book")
            .field("venue", &self.venue())
            .field("symbol", &self.symbol())
            .field("bids", &self.bids())
            .field("asks", &self.asks())
            .field("sequence", &self.sequence())
            .finish_non_exhaustive()
    }
}

/// The best bid and ask of a market.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Quote(pub(super) Book);

impl Quote {
    /// A quote of these levels, for a test of code that takes one. Its venue is empty.
    pub fn new(symbol: &str, bid: Option<Level>, ask: Option<Level>) -> Self {
        Self(Book::new(symbol, bid.as_slice(), ask.as_slice()))
    }

    /// The [name](super::Venue::name) of the venue, such as `binance-spot`.
    pub fn venue(&self) -> &str {
        self.0.venue()
    }

    /// The market, as it was spelled in subscribing.
    pub fn symbol(&self) -> &str {
        self.0.symbol()
    }

    /// The highest bid, if there is one.
    pub fn bid(&self) -> Option<Level> {
        self.0.best_bid()
    }

    /// The lowest ask, if there is one.
    pub fn ask(&self) -> Option<Level> {
        self.0.best_ask()
    }

    /// The price halfway between the bid and the ask, if there are both.
    pub fn mid(&self) -> Option<Decimal> {
        self.0.mid()
    }

    /// The time that the venue put on it, if any.
    pub fn venue_time(&self) -> Option<SystemTime> {
        self.0.venue_time()
    }

    /// When it was read, on the [system's clock](crate::limit::system_time).
    pub fn timestamp(&self) -> SystemTime {
        self.0.timestamp()
    }
}

/// Bids and then asks, each best first, in one allocation.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Top {
    levels: Arc<[Level]>,
    bids: usize,
}

impl Top {
    #[inline]
    pub(super) fn new<'a>(
        bids: impl ExactSizeIterator<Item = &'a Level>,
        asks: impl Iterator<Item = &'a Level>,
    ) -> Self {
        Self {
            bids: bids.len(),
            levels: bids.chain(asks).copied().collect(),
        }
    }

    pub(super) fn side(&self, side: Side) -> &[Level] {
        match side {
            Side::Buy => &self.levels[..self.bids],
            Side::Sell => &self.levels[self.bids..],
        }
    }
}

/// Where a state of a book stands in the venue's numbers and time, and in ours.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    pub(super) sequence: Option<u64>,
    pub(super) venue_time: Option<SystemTime>,
    pub(super) received: SystemTime,
}

impl Stamp {
    pub(super) fn received(received: SystemTime) -> Self {
        Self {
            sequence: None,
            venue_time: None,
            received,
        }
    }
}

fn difference(side: Side, mut old: &[Level], mut new: &[Level]) -> impl Iterator<Item = Level> {
    iter::from_fn(move || {
        loop {
            let order = match (old.first(), new.first()) {
                (Some(old), Some(new)) => side.compare(old.price, new.price),
                (Some(_), None) => Ordering::Greater,
                (None, _) => Ordering::Less,
            };
            if order == Ordering::Greater {
                let (price, size) = (old.split_off_first()?.price, Decimal::ZERO);
                return Some(Level { price, size });
            }
            let level = new.split_off_first()?;
            if order == Ordering::Less || old.split_off_first() != Some(level) {
                return Some(*level);
            }
        }
    })
}
