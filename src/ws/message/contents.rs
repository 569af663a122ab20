//! What a batch is made of: its bytes, where each message lies, and what a protocol found in it.

use std::{
    any::Any,
    mem,
    ops::Range,
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
    time::SystemTime,
};

use bytes::Bytes;
use bytestring::ByteString;
use smallvec::{SmallVec, smallvec};
use tokio::time::Instant;

use crate::ws::Payload;

/// A feed mostly sends one message a read, which then needs no allocation for these.
pub(crate) type Spans = SmallVec<[Span; 1]>;
pub(crate) type Tags = SmallVec<[Tag; 1]>;

/// Where and when a batch was read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp {
    pub(crate) epoch: u64,
    pub(crate) at: Instant,
    pub(crate) wall: SystemTime,
}

/// What a protocol found in a message.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tag {
    pub(crate) topic: Option<Arc<str>>,
    pub(crate) sequence: Option<u64>,
    pub(crate) is_snapshot: bool,
    pub(crate) value: Option<Value>,
}

impl Tag {
    /// Whether both have the very same name, as the messages that one connection tags have.
    #[inline]
    pub(crate) fn shares_topic(&self, other: &Self) -> bool {
        (self.topic.as_ref().zip(other.topic.as_ref())).is_some_and(|(a, b)| Arc::ptr_eq(a, b))
    }
}

/// What a protocol parsed a message into.
#[derive(Clone)]
pub(crate) struct Value {
    pub(crate) parsed: Arc<dyn Any + Send + Sync>,
    /// What a queue is charged for it.
    pub(crate) weight: usize,
}

// It is only ever shared, and a message must stay usable across `catch_unwind`.
impl UnwindSafe for Value {}
impl RefUnwindSafe for Value {}

opaque_debug!(Value);

/// The value of a server-sent event.
pub(crate) struct EventId(pub(crate) Option<Arc<str>>);

/// The bytes of a batch, and where each message lies in them.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    pub(crate) text: ByteString,
    pub(crate) binary: Bytes,
    pub(crate) spans: Spans,
    /// One per span, or none at all.
    pub(crate) tags: Tags,
    pub(crate) kept_alive: usize,
}

impl Contents {
    pub(crate) fn single(payload: Payload) -> Self {
        let mut contents = Self {
            spans: smallvec![Span::new(0..payload.len(), payload.text().is_some())],
            kept_alive: payload.len(),
            ..Self::default()
        };
        match payload {
            Payload::Text(text) => contents.text = text,
            Payload::Binary(bytes) => contents.binary = bytes,
        }
        contents
    }

    #[inline]
    pub(crate) fn text_of(&self, span: Span) -> Option<&str> {
        span.is_text.then(|| &(*self.text)[span.range()])
    }

    #[inline]
    pub(super) fn bytes_of(&self, span: Span) -> &[u8] {
        &self.buffer_of(span)[span.range()]
    }

    /// The buffer that `span` lies in.
    #[inline]
    pub(super) fn buffer_of(&self, span: Span) -> &[u8] {
        match span.is_text {
            true => self.text.as_bytes(),
            false => &self.binary,
        }
    }

    /// The bytes in `spans`, counting those once that several items in a row share.
    #[inline]
    pub(super) fn size_of(spans: &[Span]) -> usize {
        let later = spans.windows(2).filter(|pair| pair[0] != pair[1]);
        let first = spans.first().map_or(0, |span| span.len());
        first + later.map(|pair| pair[1].len()).sum::<usize>()
    }

    /// The messages in `spans`, in the same buffers.
    pub(super) fn share(&self, spans: Spans, tags: Tags) -> Self {
        Self {
            text: self.text.clone(),
            binary: self.binary.clone(),
            spans,
            tags,
            kept_alive: self.kept_alive,
        }
    }

    /// The messages in `spans`, in buffers of their own.
    pub(super) fn copy(&self, mut spans: Spans, tags: Tags) -> Self {
        let (mut text, mut binary) = (String::new(), Vec::new());
        match spans[0].is_text {
            true => text = String::with_capacity(Self::size_of(&spans)),
            false => binary = Vec::with_capacity(Self::size_of(&spans)),
        }
        for run in spans.chunk_by_mut(PartialEq::eq) {
            let copy = match self.text_of(run[0]) {
                Some(message) => push_text(&mut text, message),
                None => push_binary(&mut binary, self.bytes_of(run[0])),
            };
            run.fill(copy);
        }
        let mut builder = BatchBuilder {
            text,
            binary,
            spans,
        };
        Self {
            tags,
            ..builder.finish()
        }
    }
}

/// The limit on a message's size keeps every offset below 4 GiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    start: u32,
    end: u32,
    pub(crate) is_text: bool,
}

impl Span {
    #[inline]
    pub(crate) fn new(range: Range<usize>, is_text: bool) -> Self {
        Self {
            start: range.start as u32,
            end: range.end as u32,
            is_text,
        }
    }

    #[inline]
    pub(crate) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        (self.end - self.start) as usize
    }
}

/// Collects copies of messages into the contents of a new batch.
#[derive(Debug, Default)]
pub(crate) struct BatchBuilder {
    text: String,
    binary: Vec<u8>,
    spans: Spans,
}

impl BatchBuilder {
    /// A batch ends with the message that takes it to this size or count.
    pub(crate) const MAX_BYTES: usize = 256 * 1024;
    pub(crate) const MAX_MESSAGES: usize = 2048;

    pub(crate) fn push_text(&mut self, text: &str) -> Span {
        let span = push_text(&mut self.text, text);
        self.spans.push(span);
        span
    }

    pub(crate) fn push_binary(&mut self, bytes: &[u8]) -> Span {
        let span = push_binary(&mut self.binary, bytes);
        self.spans.push(span);
        span
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.text.len() + self.binary.len() >= Self::MAX_BYTES
            || self.spans.len() >= Self::MAX_MESSAGES
    }

    /// Leaves the builder empty.
    pub(crate) fn finish(&mut self) -> Contents {
        let builder = mem::take(self);
        Contents {
            kept_alive: builder.text.capacity() + builder.binary.capacity(),
            text: builder.text.into(),
            binary: builder.binary.into(),
            spans: builder.spans,
            tags: Tags::new(),
        }
    }
}

#[inline]
fn push_text(all: &mut String, text: &str) -> Span {
    all.push_str(text);
    Span::new(all.len() - text.len()..all.len(), true)
}

#[inline]
fn push_binary(all: &mut Vec<u8>, bytes: &[u8]) -> Span {
    all.extend_from_slice(bytes);
    Span::new(all.len() - bytes.len()..all.len(), false)
}
