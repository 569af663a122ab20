//! The venue's side of the story, against which a test checks what the client claims.

use bytes::Bytes;
use tokio::time::Instant;

use super::{Metered, Payload, Request};

/// Everything that a venue has received, oldest first.
#[derive(Clone, Debug, Default)]
pub struct Record {
    pub(super) entries: Vec<Entry>,
}

impl Record {
    /// All entries, with their times.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// When each entry that satisfies `wanted` was seen.
    pub fn times(&self, wanted: impl Fn(&Seen) -> bool) -> Vec<Instant> {
        let entries = self.entries.iter().filter(|entry| wanted(&entry.seen));
        entries.map(Entry::at).collect()
    }

    /// When each link was dialled, whatever became of it.
    pub fn attempts(&self) -> Vec<Instant> {
        self.times(|seen| matches!(seen, Seen::Attempt))
    }

    /// The WebSocket upgrade requests, accepted or not.
    pub fn upgrades(&self) -> Vec<Request> {
        self.pick(|seen| match seen {
            Seen::Upgrade(request) => Some(request.clone()),
            _ => None,
        })
    }

    /// The HTTP requests other than upgrades, answered or not.
    pub fn requests(&self) -> Vec<Request> {
        self.pick(|seen| match seen {
            Seen::Request(request) => Some(request.clone()),
            _ => None,
        })
    }

    /// The text and binary messages of all sessions.
    pub fn messages(&self) -> Vec<Payload> {
        self.pick(|seen| match seen {
            Seen::Message(payload) => Some(payload.clone()),
            _ => None,
        })
    }

    /// The text messages of all sessions.
    pub fn texts(&self) -> Vec<String> {
        self.pick(|seen| match seen {
            Seen::Message(Payload::Text(text)) => Some(text.clone()),
            _ => None,
        })
    }

    /// When each ping arrived.
    pub fn pings(&self) -> Vec<Instant> {
        self.times(|seen| matches!(seen, Seen::Ping(_)))
    }

    /// The payload of each pong.
    pub fn pongs(&self) -> Vec<Bytes> {
        self.pick(|seen| match seen {
            Seen::Pong(payload) => Some(payload.clone()),
            _ => None,
        })
    }

    /// The code and reason of each Close frame.
    pub fn closes(&self) -> Vec<(u16, String)> {
        self.pick(|seen| match seen {
            Seen::Close(code, reason) => Some((*code, reason.clone())),
            _ => None,
        })
    }

    /// Each time that the client exceeded a limit or broke the protocol.
    pub fn violations(&self) -> Vec<Seen> {
        self.pick(|seen| {
            matches!(seen, Seen::OverLimit(_) | Seen::Invalid(_)).then(|| seen.clone())
        })
    }

    fn pick<T>(&self, pick: impl Fn(&Seen) -> Option<T>) -> Vec<T> {
        self.entries
            .iter()
            .map(Entry::seen)
            .filter_map(pick)
            .collect()
    }
}

/// One thing that a venue saw.
#[derive(Clone, Debug)]
pub struct Entry {
    pub(super) at: Instant,
    pub(super) link: u64,
    pub(super) seen: Seen,
}

impl Entry {
    /// When the venue read it.
    pub fn at(&self) -> Instant {
        self.at
    }

    /// The TCP connection that it came on, numbered from 1.
    pub fn link(&self) -> u64 {
        self.link
    }

    /// What it was.
    pub fn seen(&self) -> &Seen {
        &self.seen
    }
}

/// The kinds of [`Entry`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Seen {
    /// A link was dialled.
    Attempt,
    /// A request to upgrade to WebSocket.
    Upgrade(Request),
    /// Any other HTTP request, with its whole body.
    Request(Request),
    /// A whole text or binary message.
    Message(Payload),
    /// A ping.
    Ping(Bytes),
    /// A pong.
    Pong(Bytes),
    /// A Close frame with its code (1005 if it had none) and reason.
    Close(u16, String),
    /// What came just before exceeded one of the venue's limits.
    OverLimit(Metered),
    /// The client broke the protocol, as described.
    Invalid(String),
    /// The link is gone.
    Ended,
}
