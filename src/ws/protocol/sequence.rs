//! A message's place among those of its topic.

/// The numbers that a venue puts on a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sequence {
    number: u64,
    link: Link,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Link {
    Exact(u64),
    /// The first number that the message covers.
    From(u64),
    None,
    Snapshot,
}

impl Sequence {
    /// Each message counts up by one.
    pub fn counter(number: u64) -> Self {
        Self::range(number, number)
    }

    /// Each message names the one before it, as Binance futures' `pu` does. The number may stay
    /// or fall, as OKX's does, so long as the link holds.
    pub fn linked(previous: u64, number: u64) -> Self {
        let link = Link::Exact(previous);
        Self { number, link }
    }

    /// Each message covers `first..=last`, and may overlap the one before.
    pub fn range(first: u64, last: u64) -> Self {
        let (number, link) = (last, Link::From(first));
        Self { number, link }
    }

    /// Numbers only rise. Duplicates can be found, and gaps cannot.
    pub fn rising(number: u64) -> Self {
        let link = Link::None;
        Self { number, link }
    }

    /// A message that replaces everything before it, whatever its number.
    pub fn snapshot(number: u64) -> Self {
        let link = Link::Snapshot;
        Self { number, link }
    }

    /// The number that the next message is checked against.
    pub fn number(self) -> u64 {
        self.number
    }

    /// The number that must have come before this one, if the message says.
    pub fn previous(self) -> Option<u64> {
        match self.link {
            Link::Exact(previous) => Some(previous),
            Link::From(first) => first.checked_sub(1),
            Link::None | Link::Snapshot => None,
        }
    }

    /// Whether it was made with [`Self::snapshot`].
    pub fn is_snapshot(self) -> bool {
        self.link == Link::Snapshot
    }

    /// The default rule of [`Protocol::order`](super::Protocol::order).
    pub fn after(self, last: u64) -> Order {
        match self.link {
            Link::Snapshot => Order::Next,
            Link::Exact(previous) if previous == last => Order::Next,
            _ if self.number <= last => Order::Duplicate,
            Link::From(first) if first.saturating_sub(1) <= last => Order::Next,
            Link::None => Order::Next,
            Link::Exact(_) | Link::From(_) => Order::Gap,
        }
    }
}

/// Where a message stands against the last one that was delivered on its topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Order {
    /// It follows, and is delivered.
    Next,
    /// It was delivered already, and is dropped.
    Duplicate,
    /// Something is missing. The gap is announced, and then the message is delivered.
    Gap,
}
