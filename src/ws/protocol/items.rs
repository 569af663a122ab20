//! What a protocol finds in one message of the socket.

use std::{any::Any, fmt, iter, mem, ops::Range, sync::Arc};

use super::{Meaning, Sequence};
use crate::ws::{
    Batch, Message,
    message::{BatchBuilder, Part, Span, Value},
};

/// How many items, and bytes of their topics' names, keep their memory from one frame to the next.
const SPARE_ITEMS: usize = 256;
const SPARE_NAMES: usize = 16 * 1024;

/// Collects the items of one frame, in [`Protocol::read_frame`](super::Protocol::read_frame).
///
/// ```
/// use actix_tether::{BoxError, ws::{Items, Message, Protocol, Session}};
///
/// /// Each line of a frame is `TOPIC PRICE`.
/// struct Prices;
///
/// impl Protocol for Prices {
///     fn read_frame(&mut self, frame: &Message, items: &mut Items, _: &mut Session) -> Result<(), BoxError> {
///         for line in frame.text().ok_or("not text")?.lines() {
///             let (topic, price) = line.split_once(' ').ok_or("no price")?;
///             let price: f64 = price.parse()?;
///             items.data(topic).text(line).value(price);
///         }
///         Ok(())
///     }
/// }
///
/// fn price(message: &Message) -> Option<f64> {
///     message.value().copied()
/// }
/// ```
pub struct Items {
    entries: Vec<Entry>,
    /// The topics' names and the reasons for refusals, one after another.
    names: String,
    /// The contents that are not slices of the frame.
    copies: BatchBuilder,
    /// Where the frame lies in its batch, and the address of its first byte.
    frame: (Span, usize),
}

struct Entry {
    kind: Kind<Range<usize>>,
    /// `None` for the whole frame.
    span: Option<Span>,
    is_copy: bool,
    sequence: Option<Sequence>,
    is_snapshot: bool,
    /// Its weight is that of the value itself, until [`Self::weigh`] adds what is on the heap.
    value: Option<Value>,
    value_size: Option<usize>,
}

impl Entry {
    /// `whole` is the span of the frame, which has `count` items.
    #[inline]
    fn weigh(&mut self, whole: Span, count: usize) {
        if let Some(value) = &mut self.value {
            let span = self.span.unwrap_or(whole);
            let is_shared = span == whole && !self.is_copy;
            let share = span.len() / if is_shared { count } else { 1 };
            // The cap keeps the sum for a queue from overflowing.
            value.weight += self.value_size.unwrap_or(share).min(1 << 30);
        }
    }
}

/// A [`Meaning`], with the name of its topic or the reason for its refusal as a `T`.
pub(crate) enum Kind<T> {
    Data(Option<T>),
    Reply(u64, Option<T>),
    Internal,
    Other,
}

/// One item, as the connection takes it.
pub(crate) struct Found<'a> {
    pub(crate) kind: Kind<&'a str>,
    pub(crate) sequence: Option<Sequence>,
    pub(crate) part: Part<'a>,
}

impl Items {
    /// Adds data on a topic. The name is not allocated, so it may come from a buffer that is reused.
    #[inline]
    pub fn data(&mut self, topic: &str) -> Item<'_> {
        let name = self.name(topic);
        self.add(Kind::Data(Some(name)), None)
    }

    /// Adds an item of any meaning. A call gets the contents and the value of its reply's item.
    #[inline(always)]
    pub fn push(&mut self, meaning: Meaning<'_>) -> Item<'_> {
        let (kind, sequence) = match meaning {
            Meaning::Data { topic, sequence } => {
                (Kind::Data(topic.map(|topic| self.name(&topic))), sequence)
            }
            Meaning::Reply { id, refusal } => {
                (Kind::Reply(id, refusal.map(|it| self.name(&it))), None)
            }
            Meaning::Internal => (Kind::Internal, None),
            Meaning::Other => (Kind::Other, None),
        };
        self.add(kind, sequence)
    }

    pub(crate) fn new() -> Self {
        Self {
            entries: Vec::new(),
            names: String::new(),
            copies: BatchBuilder::default(),
            frame: Default::default(),
        }
    }

    #[inline]
    pub(crate) fn begin(&mut self, batch: &Batch, frame: Span) {
        self.frame = (frame, batch.address_of(frame));
    }

    /// The batch of the contents that were copied.
    #[inline]
    pub(crate) fn finish(&mut self, frame: &Message) -> Option<Batch> {
        (!self.copies.is_empty()).then(|| Batch::new(self.copies.finish(), frame.batch().stamp()))
    }

    /// The topic, sequence and contents of the only item, if it spans the whole `frame` and is not
    /// a snapshot. It then stands in for [`Self::finish`] and [`Self::iter`].
    #[inline(always)]
    pub(crate) fn lone_update<'a>(
        &'a mut self,
        batch: &'a Batch,
        frame: Span,
    ) -> Option<(&'a str, Option<Sequence>, Part<'a>)> {
        let [
            entry @ Entry {
                kind: Kind::Data(Some(_)),
                span: None,
                is_snapshot: false,
                ..
            },
        ] = &mut self.entries[..]
        else {
            return None;
        };
        if entry.sequence.is_some_and(Sequence::is_snapshot) {
            return None;
        }
        entry.weigh(frame, 1);
        let part = Part {
            batch,
            span: frame,
            is_snapshot: false,
            value: entry.value.as_ref(),
        };
        // No other item has added a name.
        Some((&self.names, entry.sequence, part))
    }

    /// `copies` is what [`Self::finish`] returned. It weighs the values, so call it once.
    #[inline]
    pub(crate) fn iter<'a>(
        &'a mut self,
        frame: &'a Message,
        copies: Option<&'a Batch>,
    ) -> impl Iterator<Item = Found<'a>> {
        let (names, whole, count) = (self.names.as_str(), self.frame.0, self.entries.len());
        self.entries.iter_mut().map(move |entry| {
            entry.weigh(whole, count);
            let kind = match &entry.kind {
                Kind::Data(name) => Kind::Data(name.clone().map(|it| &names[it])),
                Kind::Reply(id, refusal) => Kind::Reply(*id, refusal.clone().map(|it| &names[it])),
                Kind::Internal => Kind::Internal,
                Kind::Other => Kind::Other,
            };
            let sequence = entry.sequence.map(|it| match entry.is_snapshot {
                true => Sequence::snapshot(it.number()),
                false => it,
            });
            let part = Part {
                batch: copies.filter(|_| entry.is_copy).unwrap_or(frame.batch()),
                span: entry.span.unwrap_or(whole),
                is_snapshot: entry.is_snapshot || sequence.is_some_and(Sequence::is_snapshot),
                value: entry.value.as_ref(),
            };
            Found {
                kind,
                sequence,
                part,
            }
        })
    }

    #[inline(always)]
    pub(crate) fn clear(&mut self) {
        self.entries.clear();
        self.names.clear();
    }

    /// Returns the memory that a frame of very many items took.
    #[inline]
    pub(crate) fn shrink(&mut self) {
        self.entries.shrink_to(SPARE_ITEMS);
        self.names.shrink_to(SPARE_NAMES);
    }

    #[inline]
    fn name(&mut self, name: &str) -> Range<usize> {
        let start = self.names.len();
        self.names.push_str(name);
        start..self.names.len()
    }

    #[inline]
    fn add(&mut self, kind: Kind<Range<usize>>, sequence: Option<Sequence>) -> Item<'_> {
        // Unlike `push`, this builds it in place.
        self.entries.extend(iter::once_with(|| Entry {
            kind,
            span: None,
            is_copy: false,
            sequence,
            is_snapshot: false,
            value: None,
            value_size: None,
        }));
        Item(self)
    }

    /// Where `part` lies in the frame's batch, if it is a slice of the frame.
    fn locate(&self, part: &[u8], is_text: bool) -> Option<Span> {
        let (frame, address) = self.frame;
        let offset = part.as_ptr().addr().checked_sub(address)?;
        // An empty string need not lie on the boundary of a character.
        let is_inside = !part.is_empty() && offset <= frame.len().checked_sub(part.len())?;
        (is_inside && is_text == frame.is_text).then(|| {
            let start = frame.range().start + offset;
            Span::new(start..start + part.len(), is_text)
        })
    }
}

impl fmt::Debug for Items {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Items")
            .field("len", &self.entries.len())
            .finish_non_exhaustive()
    }
}

/// An item that was added to [`Items`]. Its contents are the whole frame, unless it is given others.
#[derive(Debug)]
pub struct Item<'a>(&'a mut Items);

impl Item<'_> {
    /// Gives it this text. A slice of a text frame is not copied.
    pub fn text(self, text: &str) -> Self {
        let slice = self.0.locate(text.as_bytes(), true);
        let span = slice.unwrap_or_else(|| self.0.copies.push_text(text));
        self.with(|it| (it.span, it.is_copy) = (Some(span), slice.is_none()))
    }

    /// Gives it these bytes. A slice of a binary frame is not copied.
    pub fn bytes(self, bytes: &[u8]) -> Self {
        let slice = self.0.locate(bytes, false);
        let span = slice.unwrap_or_else(|| self.0.copies.push_binary(bytes));
        self.with(|it| (it.span, it.is_copy) = (Some(span), slice.is_none()))
    }

    /// Gives data its place in its topic's sequence.
    pub fn sequence(self, place: impl Into<Option<Sequence>>) -> Self {
        self.with(|it| it.sequence = place.into())
    }

    /// Says whether it replaces all before it on its topic. A snapshot needs no number.
    pub fn snapshot(self, is_snapshot: bool) -> Self {
        self.with(|it| it.is_snapshot = is_snapshot)
    }

    /// Attaches what it was parsed into, for [`Message::value`].
    ///
    /// Each queue that holds it is charged the size of `T`, and for what it keeps on the heap, the
    /// length of the item's contents, or its share of a frame that several items have in common.
    pub fn value<T: Any + Send + Sync>(self, value: T) -> Self {
        let (parsed, weight) = (Arc::new(value), mem::size_of::<T>());
        self.with(|it| it.value = Some(Value { parsed, weight }))
    }

    /// Says how many bytes its value keeps on the heap, in place of that estimate.
    pub fn value_size(self, bytes: usize) -> Self {
        self.with(|it| it.value_size = Some(bytes))
    }

    #[inline]
    fn with(self, change: impl FnOnce(&mut Entry)) -> Self {
        change(self.0.entries.last_mut().expect("an item was added"));
        self
    }
}
