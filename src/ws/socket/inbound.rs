//! Reads a socket, and takes each message through the protocol to the subscribers.

use std::{
    io, mem,
    pin::pin,
    task::{Context, Poll, ready},
    time::{Duration, SystemTime},
};

use tokio::{io::AsyncReadExt, task::yield_now};

use super::{Now, Phase, Socket};
use crate::{
    net::Stream,
    ws::{
        Batch, Error, ErrorKind, Message, Payload, State, TopicEvent, TopicEventKind,
        actor::Core,
        machine::{Ending, Role},
        message::{Stamp, Tag},
        protocol::{Sink, Source, Verdict},
        wire::{Buffer, Decoder, Input, Item},
    },
};

/// The work budget per poll. Subscribers on this thread then get the batch while it is in cache.
const READS_PER_POLL: usize = 8;
const BYTES_PER_POLL: usize = Buffer::CAPACITY / 2;
/// After a poll that used its budget, the next read gives way to subscribers for at most this many
/// turns of the runtime, and only if they begin within this time.
const TURNS_GIVEN: u8 = 8;
const TIME_GIVEN: Duration = Duration::from_micros(250);

#[derive(Debug)]
pub(super) struct Inbound {
    decoder: Decoder,
    /// The start of a frame, between reads.
    leftover: Vec<u8>,
    /// A read that is not fully decoded. It stays here only while a subscriber has no room.
    input: Option<Input>,
    /// The next message for the protocol, in a batch that it has not finished.
    unread: Option<Message>,
    read_at: (Now, SystemTime),
    turns_to_give: u8,
}

impl Inbound {
    /// `early` came with the upgrade.
    pub(super) fn new(decoder: Decoder, early: &[u8], now: Now) -> Self {
        Self {
            decoder,
            leftover: Vec::new(),
            input: (!early.is_empty()).then(|| Input::new(early)),
            unread: None,
            read_at: (now, SystemTime::now()),
            turns_to_give: 0,
        }
    }
}

impl Socket {
    /// Returns whether the socket has nothing more for now.
    pub(super) fn read(&mut self, core: &mut Core, cx: &mut Context<'_>) -> bool {
        let (mut reads, mut bytes) = (0, 0);
        while matches!(
            self.phase,
            Phase::Open | Phase::Draining { .. } | Phase::Closing { .. }
        ) {
            if core.poll_room(cx).is_pending() {
                return false;
            }
            if self.inbound.unread.is_some() || self.inbound.input.is_some() {
                // Inflating can make much of little, so decoding counts against the budget too.
                if reads > 2 * READS_PER_POLL {
                    cx.waker().wake_by_ref();
                    return false;
                }
                reads += usize::from(self.decode(core));
                continue;
            }
            if reads >= READS_PER_POLL || bytes >= BYTES_PER_POLL {
                self.inbound.turns_to_give = TURNS_GIVEN;
                cx.waker().wake_by_ref();
                return false;
            }
            if self.gives_way(core, cx) {
                return false;
            }
            let mut input = Input::new(&self.inbound.leftover);
            let count = match poll_fill(&mut self.stream, &mut input.buffer, cx) {
                Poll::Pending => return true,
                Poll::Ready(Ok(count)) => count,
                Poll::Ready(Err(error)) => {
                    self.end(
                        Ending::broken(Error::new(ErrorKind::Transport, error)),
                        core,
                    );
                    break;
                }
            };
            (reads, bytes) = (reads + 1, bytes + count);
            let now = core.clock.now();
            self.liveness.handle_bytes(now);
            core.unreported.bytes += count as u64;
            self.inbound.read_at = (now, SystemTime::now());
            self.inbound.input = Some(input);
        }
        false
    }

    /// Discards what a server still sends, until it closes its end.
    pub(super) fn poll_discard(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        (self.inbound.input, self.inbound.unread) = (None, None);
        for _ in 0..READS_PER_POLL {
            if ready!(poll_fill(&mut self.stream, &mut Buffer::take(), cx)).is_err() {
                return Poll::Ready(());
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// actix hands an actor 16 items of a stream per turn, and a read can hold hundreds. Reading at
    /// every turn would fill even a quick subscriber's queue, and push its batches out of cache.
    #[inline]
    fn gives_way(&mut self, core: &Core, cx: &mut Context<'_>) -> bool {
        let turns = mem::take(&mut self.inbound.turns_to_give);
        let gives = turns > 0
            && self.inbound.read_at.0.real.elapsed() < TIME_GIVEN
            && core.outlet.hub.is_behind();
        if gives {
            self.inbound.turns_to_give = turns - 1;
            // Unlike a plain wake-up, this one comes after the other tasks have had many polls.
            let _pending = pin!(yield_now()).poll(cx);
        }
        gives
    }

    /// Takes one step through what was read. Returns whether that was a large one.
    fn decode(&mut self, core: &mut Core) -> bool {
        if let Some(message) = self.inbound.unread.take() {
            return self.interpret_batch(message, core);
        }
        let Some(input) = &mut self.inbound.input else {
            return false;
        };
        let (now, wall) = self.inbound.read_at;
        match self.inbound.decoder.decode(input) {
            Ok(Some(Item::Messages(contents))) => {
                let (epoch, at) = (self.epoch, now.real);
                let batch = Batch::new(contents, Stamp { epoch, at, wall });
                let is_large = batch.weight() > BYTES_PER_POLL;
                core.unreported.messages += batch.len() as u64;
                if self.dialogue.is_some() {
                    self.inbound.unread = Some(batch.into_first());
                } else if let Some(source) = self.source(core) {
                    // The real change of socket is here, so the mark at the cutover came too early.
                    let is_retired = source == Source::Retired;
                    if std::mem::replace(&mut core.retired_spoke, is_retired) && !is_retired {
                        core.outlet
                            .event(TopicEvent::new(None, TopicEventKind::Unproven));
                    }
                    self.liveness.handle_data(now);
                    core.outlet.hub.deliver(&batch);
                }
                return is_large;
            }
            Ok(Some(Item::Ping(payload))) => self.outbound.handle_ping(payload),
            Ok(Some(Item::Pong(payload))) => {
                if let Some(round_trip) = self.outbound.handle_pong(&payload, now.real) {
                    core.count(|stats| stats.round_trip = Some(round_trip));
                    #[cfg(feature = "metrics")]
                    metrics::histogram!("tether_ws_ping_seconds", "name" => core.shared.name.clone()).record(round_trip);
                }
            }
            Ok(Some(Item::Close(frame))) => self.handle_close(frame, core),
            Ok(None) => {
                self.inbound.leftover = input.rest().to_vec();
                self.inbound.input = None;
            }
            Err(fault) => self.handle_fault(fault, core),
        }
        false
    }

    /// Returns whether it stopped early, having made a batch's worth of work.
    fn interpret_batch(&mut self, mut message: Message, core: &mut Core) -> bool {
        let mut made = 0;
        loop {
            match self.interpret(&message, core) {
                Ok(bytes) => made += bytes,
                Err(error) => self.fail(error, core),
            }
            self.act_on_notes(core);
            if self.dialogue.is_none() || !message.advance() {
                break;
            }
            if made > 4 * BYTES_PER_POLL {
                self.inbound.unread = Some(message);
                break;
            }
        }
        core.outlet.flush();
        made > BYTES_PER_POLL
    }

    /// Returns the size of the message, as decoded.
    fn interpret(&mut self, raw: &Message, core: &mut Core) -> Result<usize, Error> {
        let (source, (now, _)) = (self.source(core), self.inbound.read_at);
        let Some(dialogue) = &mut self.dialogue else {
            return Ok(0);
        };
        let mut decoded = None;
        if raw.text().is_none()
            && let Payload::Binary(bytes) = raw.payload()
        {
            let Some(payload) = dialogue.handle_binary(bytes, now)? else {
                return Ok(0);
            };
            if payload.len() > self.config.0.max_message_size {
                return Err(ErrorKind::TooLarge.into());
            }
            decoded = Some(Message::new(payload, Tag::default(), raw.batch().stamp()));
        }
        let message = decoded.as_ref().unwrap_or(raw);
        let verdict = dialogue.handle_message(message, now);
        let Some(source) = source else { return Ok(0) };
        match verdict {
            Verdict::Data(topic, sequence) => {
                self.liveness.handle_data(now);
                let data = (message, topic.as_deref(), sequence);
                let tracker = core.tracker.get_or_insert_default();
                tracker.handle_data(source, data, &*dialogue.protocol, &mut core.outlet)?;
                if source == Source::Current {
                    self.mend_holes(now, core);
                }
            }
            Verdict::Deliver => core.outlet.message(message, Tag::default()),
            Verdict::Consume => {}
        }
        Ok(message.bytes().len())
    }

    /// `None` if subscribers must hear nothing from this socket, as its epoch is over for them.
    pub(super) fn source(&self, core: &Core) -> Option<Source> {
        match core.machine.role(self.id) {
            Role::Current | Role::Closing => Some(Source::Current),
            Role::Standby => {
                let ready = core.machine.is_standby_ready();
                Some(Source::Standby { ready })
            }
            Role::Retired => (core.machine.state() == State::Working).then_some(Source::Retired),
        }
    }
}

/// Reads into the spare capacity of `buffer`. The end of the stream is an error.
#[inline]
fn poll_fill(
    stream: &mut Stream,
    buffer: &mut Buffer,
    cx: &mut Context<'_>,
) -> Poll<io::Result<usize>> {
    Poll::Ready(
        match ready!(pin!(stream.read_buf(&mut buffer.0)).poll(cx)) {
            Ok(0) => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the server hung up with no close frame",
            )),
            result => result,
        },
    )
}
