//! A connection's state and counters, readable from any thread.

use std::time::Duration;

use serde::Serialize;

/// The five states of a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// Created, and not yet asked to connect.
    #[default]
    Init,
    /// Making its first attempt since `connect`.
    Connecting,
    /// Ready for use.
    Working,
    /// Waiting for another attempt, or making it.
    Reconnecting,
    /// Closed on request, given up, or shut down.
    Stopped,
}

/// A snapshot of one connection. The counters run for its whole life, through restarts.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The present state.
    pub state: State,
    /// The number of the latest socket, or 0 before the first.
    pub epoch: u64,
    /// Attempts to open a socket.
    pub attempts: u64,
    /// Times that it had to wait for another attempt.
    pub reconnects: u64,
    /// Times that a new socket took over from a working one.
    pub rotations: u64,
    /// Errors reported.
    pub errors: u64,
    /// Data messages read, before a protocol or a filter takes any out.
    pub messages_received: u64,
    /// Bytes read, with framing and before inflating.
    pub bytes_received: u64,
    /// Data messages written, a protocol's included.
    pub messages_sent: u64,
    /// The bytes of those messages.
    pub bytes_sent: u64,
    /// Sequence gaps found.
    pub gaps: u64,
    /// Messages dropped because their sequence number had been delivered.
    pub duplicates: u64,
    /// Messages in the send queue.
    pub queued_messages: usize,
    /// Their bytes.
    pub queued_bytes: usize,
    /// Calls that are queued or await their reply.
    pub pending_calls: usize,
    /// Whether reading has stopped because a subscriber's queue is full.
    pub stalled: bool,
    /// How long the latest answered ping took.
    #[serde(with = "humantime_serde")]
    pub round_trip: Option<Duration>,
}
