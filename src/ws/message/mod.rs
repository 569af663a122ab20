//! Received messages. One read becomes one immutable [`Batch`] that every subscriber shares.

mod contents;

use std::{any::Any, fmt, mem, sync::Arc, time::SystemTime};

pub(crate) use contents::{BatchBuilder, Contents, EventId, Span, Spans, Stamp, Tag, Tags, Value};
use serde::Deserialize;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Payload;
use crate::JsonError;

/// What a queue charges per message on top of its bytes, so that empty ones are bounded too.
const MESSAGE_WEIGHT: usize = 64;

/// One text or binary message.
///
/// Cloning is cheap. A message keeps the buffer of its whole read alive, up to 128 KiB: to store
/// many for long, copy out what you need.
#[derive(Clone)]
pub struct Message {
    batch: Batch,
    index: usize,
}

impl Message {
    /// The text, or `None` for a binary message.
    #[inline]
    pub fn text(&self) -> Option<&str> {
        self.batch.0.contents.text_of(self.span())
    }

    /// The bytes of a text or binary message.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.batch.0.contents.bytes_of(self.span())
    }

    /// Parses the message as JSON. `T` may borrow from it, with `Cow<str>` and `#[serde(borrow)]`:
    /// a `&str` fails on any string that has an escape, such as `"BTC\/USD"`.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, JsonError> {
        let parsed = match self.text() {
            Some(text) => serde_json::from_str(text),
            None => serde_json::from_slice(self.bytes()),
        };
        parsed.map_err(JsonError::new)
    }

    /// The contents as an owned value, without copying them.
    pub fn payload(&self) -> Payload {
        let (contents, span) = (&self.batch.0.contents, self.span());
        match span.is_text {
            true => Payload::Text(contents.text.slice(span.range())),
            false => Payload::Binary(contents.binary.slice(span.range())),
        }
    }

    /// The socket that it came on, numbered from 1.
    pub fn epoch(&self) -> u64 {
        self.batch.epoch()
    }

    /// When its last byte was read, on the monotonic clock.
    pub fn received_at(&self) -> Instant {
        self.batch.received_at()
    }

    /// When its last byte was read, on the system's clock.
    pub fn timestamp(&self) -> SystemTime {
        self.batch.timestamp()
    }

    /// The topic that the connection's [`Protocol`](super::Protocol) found in it, or the name of a
    /// server-sent event, which is `message` unless the server gave another.
    pub fn topic(&self) -> Option<&str> {
        self.tag()?.topic.as_deref()
    }

    /// The last `id` that a feed of server-sent events gave, in this event or an earlier one. Store
    /// it to resume in a later run. `None` for a message that was relayed from another process.
    pub fn event_id(&self) -> Option<&str> {
        self.value::<EventId>()?.0.as_deref()
    }

    /// The sequence number that the connection's [`Protocol`](super::Protocol) found in it.
    pub fn sequence(&self) -> Option<u64> {
        self.tag()?.sequence
    }

    /// Whether the connection's [`Protocol`](super::Protocol) found that it replaces all before it
    /// on its topic.
    pub fn is_snapshot(&self) -> bool {
        self.tag().is_some_and(|tag| tag.is_snapshot)
    }

    /// What the protocol parsed it into, with [`Item::value`](super::Item::value). `None` if that
    /// is not a `T`, and for a message that was relayed from another process.
    pub fn value<T: Any>(&self) -> Option<&T> {
        self.tag()?.value.as_ref()?.parsed.downcast_ref()
    }

    /// A message in a batch of its own.
    #[cfg_attr(not(any(feature = "nats", feature = "testkit")), allow(dead_code))]
    pub(crate) fn new(payload: Payload, tag: Tag, stamp: Stamp) -> Self {
        let mut contents = Contents::single(payload);
        contents.tags.push(tag);
        Batch::new(contents, stamp).into_first()
    }

    #[inline]
    pub(crate) fn batch(&self) -> &Batch {
        &self.batch
    }

    /// The whole of it, with what its protocol attached.
    pub(crate) fn as_part(&self) -> Part<'_> {
        Part {
            batch: &self.batch,
            span: self.span(),
            is_snapshot: self.is_snapshot(),
            value: self.tag().and_then(|tag| tag.value.as_ref()),
        }
    }

    /// Moves on to the next message of the batch, if there is one, with no reference counting.
    #[inline]
    pub(crate) fn advance(&mut self) -> bool {
        let more = !self.is_last();
        self.index += usize::from(more);
        more
    }

    #[inline]
    pub(crate) fn is_last(&self) -> bool {
        self.index + 1 == self.batch.len()
    }

    #[inline]
    pub(crate) fn tag(&self) -> Option<&Tag> {
        self.batch.0.contents.tags.get(self.index)
    }

    #[inline]
    pub(crate) fn span(&self) -> Span {
        self.batch.0.contents.spans[self.index]
    }
}

/// Shows no contents, which may hold a token.
impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("epoch", &self.epoch())
            .field("is_text", &self.span().is_text)
            .field("len", &self.bytes().len())
            .finish_non_exhaustive()
    }
}

/// Some bytes of a batch that a protocol has made an item of, on their way to becoming a message.
pub(crate) struct Part<'a> {
    pub(crate) batch: &'a Batch,
    pub(crate) span: Span,
    pub(crate) is_snapshot: bool,
    pub(crate) value: Option<&'a Value>,
}

impl Part<'_> {
    #[inline]
    pub(crate) fn epoch(&self) -> u64 {
        self.batch.epoch()
    }

    #[inline]
    pub(crate) fn tag(&self, topic: Option<Arc<str>>, sequence: Option<u64>) -> Tag {
        Tag {
            topic,
            sequence,
            is_snapshot: self.is_snapshot,
            value: self.value.cloned(),
        }
    }

    /// A message that keeps little else alive.
    pub(crate) fn detach(&self) -> Message {
        let (spans, tags) = ([self.span].into(), [self.tag(None, None)].into());
        self.batch.compact(spans, tags).into_first()
    }
}

/// One or more messages that were read together. Cloning is cheap.
#[derive(Clone)]
pub struct Batch(Arc<BatchInner>);

struct BatchInner {
    contents: Contents,
    stamp: Stamp,
    /// The weight of the values in its tags.
    values: usize,
}

#[expect(clippy::len_without_is_empty, reason = "a batch is never empty")]
impl Batch {
    /// The number of messages, at least 1.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.contents.spans.len()
    }

    /// The text messages, borrowed from the read buffer. Binary ones are skipped.
    #[inline]
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        let contents = &self.0.contents;
        let spans = contents.spans.iter();
        spans.filter_map(|&span| contents.text_of(span))
    }

    /// The bytes of every message, borrowed from the read buffer.
    #[inline]
    pub fn payloads(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let contents = &self.0.contents;
        contents.spans.iter().map(|&span| contents.bytes_of(span))
    }

    /// Every message as an owned value, for its topic or to keep it.
    pub fn messages(&self) -> impl ExactSizeIterator<Item = Message> {
        (0..self.len()).map(|index| Message {
            batch: self.clone(),
            index,
        })
    }

    /// The socket that they came on, numbered from 1.
    pub fn epoch(&self) -> u64 {
        self.0.stamp.epoch
    }

    /// When they were read, on the monotonic clock.
    pub fn received_at(&self) -> Instant {
        self.0.stamp.at
    }

    /// When they were read, on the system's clock.
    pub fn timestamp(&self) -> SystemTime {
        self.0.stamp.wall
    }

    /// `contents` must hold a message.
    #[inline]
    pub(crate) fn new(contents: Contents, stamp: Stamp) -> Self {
        let values = weight_of_values(&contents.tags);
        Self(Arc::new(BatchInner {
            contents,
            stamp,
            values,
        }))
    }

    #[inline]
    pub(crate) fn into_first(self) -> Message {
        Message {
            batch: self,
            index: 0,
        }
    }

    pub(crate) fn stamp(&self) -> Stamp {
        self.0.stamp
    }

    pub(crate) fn tags(&self) -> &[Tag] {
        &self.0.contents.tags
    }

    #[inline]
    pub(crate) fn weight(&self) -> usize {
        let BatchInner {
            contents, values, ..
        } = &*self.0;
        mem::size_of::<BatchInner>() + contents.kept_alive + values + self.len() * MESSAGE_WEIGHT
    }

    #[inline]
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Where in memory the bytes of `span` begin.
    #[inline]
    pub(crate) fn address_of(&self, span: Span) -> usize {
        self.0.contents.buffer_of(span).as_ptr().addr() + span.range().start
    }

    /// The items that a protocol found in this batch. They stay where they are, unless they are so
    /// few that a queue would be charged mostly for the rest.
    #[inline]
    pub(crate) fn into_items(mut self, spans: Spans, tags: Tags) -> Self {
        let (contents, stamp) = (&self.0.contents, self.stamp());
        if 4 * (Contents::size_of(&spans) + 16 * spans.len()) < contents.kept_alive {
            return Self::new(contents.copy(spans, tags), stamp);
        }
        let Some(inner) = Arc::get_mut(&mut self.0) else {
            return Self::new(self.0.contents.share(spans, tags), stamp);
        };
        inner.values = weight_of_values(&tags);
        (inner.contents.spans, inner.contents.tags) = (spans, tags);
        self
    }

    /// Some of the messages, which do not keep a whole buffer alive.
    pub(crate) fn pick(&self, picks: &[usize]) -> Self {
        let Contents { spans, tags, .. } = &self.0.contents;
        self.compact(pick(spans, picks), pick(tags, picks))
    }

    fn compact(&self, spans: Spans, tags: Tags) -> Self {
        let contents = &self.0.contents;
        let contents = match spans[0].len() >= contents.kept_alive / 4 * 3 {
            true => contents.share(spans, tags),
            false => contents.copy(spans, tags),
        };
        Self::new(contents, self.stamp())
    }
}

/// None at all, if there are none to pick from.
fn pick<T: Clone>(all: &[T], picks: &[usize]) -> SmallVec<[T; 1]> {
    match picks {
        _ if all.is_empty() => SmallVec::new(),
        &[only] => [all[only].clone()].into(),
        _ => Vec::from_iter(picks.iter().map(|&at| all[at].clone())).into(),
    }
}

#[inline]
fn weight_of_values(tags: &[Tag]) -> usize {
    let values = tags.iter().filter_map(|tag| tag.value.as_ref());
    values.map(|value| value.weight).sum()
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch")
            .field("epoch", &self.epoch())
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
