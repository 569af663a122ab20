//! A trade between two parties of a venue.

use std::{ops::RangeInclusive, sync::Arc, time::SystemTime};

use rust_decimal::Decimal;

use super::{Side, name::Name};

/// One trade, or several fills of one order at one price where the venue merges them.
#[derive(Clone, Debug)]
pub struct Trade {
    pub(super) name: Name,
    pub(super) id: Arc<str>,
    pub(super) numbers: Option<(u64, u64)>,
    taker: Side,
    price: Decimal,
    size: Decimal,
    venue_time: SystemTime,
    pub(super) received: SystemTime,
}

impl Trade {
    /// A trade as a [`Venue`](super::Venue) has read it. The feed adds the venue's name, the
    /// symbol and our time; until then the first two are empty and both times are the venue's.
    pub fn new(
        id: impl Into<Arc<str>>,
        taker: Side,
        price: Decimal,
        size: Decimal,
        venue_time: SystemTime,
    ) -> Self {
        Self {
            name: Name::default(),
            id: id.into(),
            numbers: None,
            taker,
            price,
            size,
            venue_time,
            received: venue_time,
        }
    }

    /// The numbers that it covers, at a venue that counts a market's trades up by one. They show
    /// holes and repeats. Without them, repeats are found by the id and holes cannot be.
    #[must_use]
    pub fn numbered(mut self, numbers: RangeInclusive<u64>) -> Self {
        self.numbers = Some(numbers.into_inner());
        self
    }

    /// The [name](super::Venue::name) of the venue, such as `binance-spot`.
    pub fn venue(&self) -> &str {
        self.name.venue()
    }

    /// The market, as it was spelled in subscribing.
    pub fn symbol(&self) -> &str {
        self.name.symbol()
    }

    /// The venue's id for it.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The side of the order that took liquidity, whichever side the venue names.
    pub fn taker(&self) -> Side {
        self.taker
    }

    /// The price.
    pub fn price(&self) -> Decimal {
        self.price
    }

    /// The size, in the venue's unit.
    pub fn size(&self) -> Decimal {
        self.size
    }

    /// When it took place, by the venue's clock.
    pub fn venue_time(&self) -> SystemTime {
        self.venue_time
    }

    /// When it was read, on the [system's clock](crate::limit::system_time).
    pub fn timestamp(&self) -> SystemTime {
        self.received
    }
}
