//! Takes each message through the protocol, and its items through the tracker to the batcher.

use super::{Socket, liveness::Liveness};
use crate::ws::{
    Batch, Error, ErrorKind, Items, Message, Payload, State,
    clock::Now,
    core::{Batcher, Core},
    machine::Role,
    message::BatchBuilder,
    protocol::{Found, Kind, ProtocolMachine, Sink, Source, Tracker},
};

impl Socket {
    /// Reads from `message` on, until about `most` bytes are done. Returns how many were, and the
    /// message to go on with.
    #[inline(never)]
    pub(super) fn interpret_batch(
        &mut self,
        mut message: Message,
        most: usize,
        core: &mut Core,
    ) -> (usize, Option<Message>) {
        let mut made = 0;
        let rest = loop {
            match self.interpret_run(&mut message, most - made, core) {
                Ok(bytes) => made += bytes,
                Err(error) => self.fail(error, core),
            }
            self.apply_outputs(core);
            if self.protocol.is_none() || !message.advance() {
                // So that the batcher has the only reference, and tags the batch in place.
                drop(message);
                break None;
            }
            if made > most || self.owes_answers() {
                break Some(message);
            }
        };
        core.batcher.flush();
        (made, rest)
    }

    /// Gives the tracker what the protocol has said of holes and sequences.
    pub(super) fn apply_marks(&mut self, core: &mut Core) -> Result<(), Error> {
        while let Some(mark) = self.protocol.as_mut().and_then(|it| it.poll_mark()) {
            if let Some(source) = self.source(core) {
                let tracker = core.tracker.get_or_insert_default();
                tracker.handle_mark(source, self.epoch, mark, &mut core.batcher)?;
            }
        }
        Ok(())
    }

    /// Reads `message`, and moves on for as long as the next can be read at once. Returns the bytes
    /// that were done.
    #[inline]
    fn interpret_run(
        &mut self,
        message: &mut Message,
        most: usize,
        core: &mut Core,
    ) -> Result<usize, Error> {
        let (source, (now, _)) = (self.source(core), self.inbound.read_at);
        let Some(protocol) = &mut self.protocol else {
            return Ok(0);
        };
        let mut run = Interpreter {
            protocol,
            items: self.items.get_or_insert_with(|| Box::new(Items::new())),
            tracker: core.tracker.get_or_insert_default(),
            sink: &mut core.batcher,
            liveness: &mut self.liveness,
            source,
            epoch: self.epoch,
            now,
            max_message_size: self.config.0.max_message_size,
            has_lost: false,
        };
        let mut made = 0;
        loop {
            made += run.interpret(message)?;
            if made > most || run.needs_socket() || !message.advance() {
                break;
            }
        }
        run.items.shrink();
        if run.has_lost {
            core.mark_rotation_loss();
        } else if run.must_rejoin() && source == Some(Source::Current) {
            self.rejoin_topics(now, core);
        }
        Ok(made)
    }

    /// `None` if subscribers must hear nothing from this socket, as its epoch is over for them.
    #[inline]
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

/// What a run of messages passes through. Nothing else changes until the socket has its turn.
struct Interpreter<'a> {
    protocol: &'a mut ProtocolMachine,
    items: &'a mut Items,
    tracker: &'a mut Tracker,
    sink: &'a mut Batcher,
    liveness: &'a mut Liveness,
    source: Option<Source>,
    epoch: u64,
    now: Now,
    max_message_size: usize,
    /// A message was for subscribers, who may hear nothing more from this socket.
    has_lost: bool,
}

impl Interpreter<'_> {
    /// Whether the socket must act before the next message is read.
    #[inline]
    fn needs_socket(&self) -> bool {
        self.protocol.has_output()
            || self.protocol.is_backed_up()
            || self.must_rejoin()
            || self.has_lost
    }

    #[inline]
    fn must_rejoin(&self) -> bool {
        !(self.sink.gaps.is_empty() && self.tracker.to_rejoin.is_empty())
    }

    /// Returns the size of the message, as decoded.
    #[inline]
    fn interpret(&mut self, raw: &Message) -> Result<usize, Error> {
        let (mut frame, mut span) = (raw, raw.span());
        let decoded;
        if !span.is_text {
            decoded = self.decode(raw)?;
            let Some(made) = &decoded else { return Ok(0) };
            (frame, span) = (made, made.span());
        }
        self.items.begin(frame.batch(), span);
        let is_readable = self.protocol.handle_frame(frame, self.items, self.now);
        // Nearly every frame is one message of one topic, from the working socket.
        let is_usual =
            is_readable && self.source == Some(Source::Current) && !self.protocol.has_mark();
        if is_usual
            && let Some((topic, sequence, part)) = self.items.lone_update(frame.batch(), span)
        {
            self.liveness.handle_data(self.now);
            self.protocol.handle_data(topic, false, self.now);
            let (data, rule) = ((&part, Some(topic), sequence), &*self.protocol.venue);
            (self.tracker).handle_data(Source::Current, data, self.now.reading, rule, self.sink)?;
            self.items.clear();
        } else {
            self.pass_items(frame, is_readable)?;
        }
        Ok(span.len())
    }

    /// The message that the protocol makes of a binary one.
    #[inline(never)]
    fn decode(&mut self, raw: &Message) -> Result<Option<Message>, Error> {
        let bytes = raw.payload().shared().clone();
        let decoded = match self.protocol.handle_binary(bytes, self.now)? {
            Some(Payload::Binary(same)) if std::ptr::eq(&*same, raw.bytes()) => {
                return Ok(Some(raw.clone()));
            }
            Some(decoded) => decoded,
            None => return Ok(None),
        };
        if decoded.len() > self.max_message_size {
            return Err(ErrorKind::TooLarge.into());
        }
        // A copy, as there is no telling how much memory the decoder's result keeps alive.
        let mut copy = BatchBuilder::default();
        match decoded.text() {
            Some(text) => copy.push_text(text),
            None => copy.push_binary(decoded.bytes()),
        };
        let batch = Batch::new(copy.finish(), raw.batch().stamp());
        Ok(Some(batch.into_first()))
    }

    #[inline(never)]
    fn pass_items(&mut self, frame: &Message, is_readable: bool) -> Result<(), Error> {
        let (protocol, tracker, sink) = (&mut *self.protocol, &mut *self.tracker, &mut *self.sink);
        let (source, now) = (self.source, self.now);
        let copies = self.items.finish(frame);
        let mut has_snapshot = false;
        for Found {
            kind,
            sequence,
            part,
        } in self.items.iter(frame, copies.as_ref())
        {
            while let Some(mark) = source.and_then(|it| Some((it, protocol.poll_mark()?))) {
                tracker.handle_mark(mark.0, self.epoch, mark.1, sink)?;
            }
            match (kind, source) {
                (Kind::Data(topic), Some(source)) => {
                    self.liveness.handle_data(now);
                    has_snapshot |= part.is_snapshot;
                    if let Some(topic) = topic {
                        protocol.handle_data(topic, part.is_snapshot, now);
                    }
                    let (data, rule) = ((&part, topic, sequence), &*protocol.venue);
                    tracker.handle_data(source, data, now.reading, rule, sink)?;
                }
                (Kind::Data(_) | Kind::Internal, _) => {}
                (Kind::Reply(id, refusal), _) if protocol.handle_reply(id, refusal, &part, now) => {
                }
                (Kind::Reply(..) | Kind::Other, Some(_)) => sink.message(&part, None, None),
                (Kind::Reply(..) | Kind::Other, None) => self.has_lost = true,
            }
        }
        self.items.clear();
        if has_snapshot {
            protocol.repeat_resyncs(now);
        }
        match source {
            _ if is_readable => {}
            Some(source) => {
                tracker.handle_unreadable(source, sink);
                sink.message(&frame.as_part(), None, None);
            }
            None => self.has_lost = true,
        }
        Ok(())
    }
}
