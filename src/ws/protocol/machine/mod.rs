//! One socket's protocol state: the stages of opening, heartbeats, joins and calls.
//!
//! It has no I/O, and is asked for a message only when one can be sent.

mod effects;
mod requests;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use secrecy::SecretString;
use tokio::time::Instant;

use super::{
    Action, Items, Mark, Output, Protocol, Rules, Session, TopicState, calls::Calls, ids::Ids,
    intents::Wanted, joins::Joins, session::Effect,
};
use crate::{
    BoxError,
    limit::after,
    ws::{
        Error, ErrorKind, Message, Payload, Stage,
        clock::{Deadlines, Now},
        message::Part,
    },
};

/// Reading waits while this many of a protocol's own messages do.
const MAX_REPLIES: usize = 256;

pub(crate) struct ProtocolMachine {
    pub(crate) venue: Box<dyn Protocol>,
    pub(crate) rules: Rules,
    pub(crate) calls: Calls,
    /// The topics that the protocol has resynced while it read the present frame.
    resynced: Vec<Arc<str>>,
    session: Session,
    joins: Joins,
    phase: Phase,
    login: Login,
    /// What is left of the time to open, which runs only while we wait for the venue.
    open_by: Instant,
    replies: VecDeque<Payload>,
    heartbeat: Option<(Duration, Instant)>,
    beat_is_due: bool,
    renew_at: Option<Instant>,
    /// The credentials changed while a login was out.
    login_is_stale: bool,
    is_retired: bool,
    outputs: VecDeque<Output>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    Greeting,
    Login,
    Joining,
    Ready,
}

/// The times are on the reading clock.
#[derive(Clone, Copy, Debug)]
enum Login {
    AfterGreeting { deadline: Instant },
    Due { since: Instant },
    Sent { id: u64, deadline: Instant },
    Done,
}

/// What a [`ProtocolMachine`] starts from.
pub(crate) struct Opening {
    pub(crate) epoch: u64,
    pub(crate) token: Option<SecretString>,
    pub(crate) heartbeat: Option<Duration>,
    pub(crate) max_message_size: usize,
    pub(crate) time_left: Duration,
    pub(crate) topics: Vec<Wanted>,
}

impl ProtocolMachine {
    pub(crate) fn new(venue: Box<dyn Protocol>, opening: Opening, now: Now) -> Self {
        let rules = venue.rules();
        let (period, greeting) = (opening.heartbeat.or(rules.heartbeat), rules.greeting);
        let deadline = after(now.reading, rules.stage_timeout.min(opening.time_left));
        let mut protocol = Self {
            venue,
            joins: Joins::new(rules.clone()),
            rules,
            calls: Calls::default(),
            resynced: Vec::new(),
            session: Session {
                epoch: opening.epoch,
                token: opening.token,
                request_id: 0,
                max_message_size: opening.max_message_size,
                effects: VecDeque::new(),
                ids: Ids::default(),
            },
            phase: Phase::Greeting,
            login: Login::AfterGreeting { deadline },
            open_by: after(now.reading, opening.time_left),
            replies: VecDeque::new(),
            heartbeat: None,
            beat_is_due: false,
            renew_at: None,
            login_is_stale: false,
            is_retired: false,
            outputs: VecDeque::new(),
        };
        for wanted in opening.topics {
            protocol.handle_intent(&wanted.name.clone(), Some(wanted), now);
        }
        protocol.apply(Effect::Heartbeat(period.unwrap_or_default()), now);
        if !greeting {
            protocol.apply(Effect::Greeted, now);
        }
        protocol
    }

    pub(crate) fn handle_intent(&mut self, topic: &str, wanted: Option<Wanted>, now: Now) {
        match wanted {
            Some(wanted) => self
                .joins
                .want(wanted, self.venue.group(topic), now.reading),
            None => self.joins.forget(topic),
        }
    }

    pub(crate) fn handle_binary(
        &mut self,
        bytes: Bytes,
        now: Now,
    ) -> Result<Option<Payload>, Error> {
        let decoded = self.venue.decode(bytes, &mut self.session);
        self.apply_effects(now);
        decoded.map_err(|error| match error.downcast_ref() {
            Some(ErrorKind::TooLarge) => ErrorKind::TooLarge.into(),
            _ => Error::new(ErrorKind::Hook, error),
        })
    }

    /// Has the protocol read a message. Returns whether it could.
    #[inline]
    pub(crate) fn handle_frame(&mut self, frame: &Message, items: &mut Items, now: Now) -> bool {
        if !self.resynced.is_empty() {
            self.resynced.clear();
        }
        let read = self.venue.read_frame(frame, items, &mut self.session);
        self.apply_effects(now);
        read.map_err(|error| self.report(error)).is_ok()
    }

    #[inline]
    pub(crate) fn handle_data(&mut self, topic: &str, is_snapshot: bool, now: Now) {
        self.joins.handle_data(topic, is_snapshot, now.reading);
    }

    /// The frame had a snapshot, which may have come before the reason for a resync.
    pub(crate) fn repeat_resyncs(&mut self, now: Now) {
        for topic in self.resynced.drain(..) {
            self.joins.resync(&topic, now.reading);
        }
    }

    /// Whether anything was waiting for this reply.
    pub(crate) fn handle_reply(
        &mut self,
        id: u64,
        refusal: Option<&str>,
        reply: &Part<'_>,
        now: Now,
    ) -> bool {
        if let Some(responder) = self.calls.remove(id) {
            return responder.answer(reply.detach());
        }
        if matches!(self.login, Login::Sent { id: sent, .. } if sent == id) {
            self.apply(
                Effect::Login(refusal.map_or(Ok(()), |it| Err(it.into()))),
                now,
            );
            return true;
        }
        self.joins.handle_reply(id, refusal, now.reading)
    }

    #[inline]
    pub(crate) fn has_abandoned_calls(&self) -> bool {
        !self.calls.abandoned.is_empty()
    }

    pub(crate) fn abandon_calls(&mut self, now: Now) {
        for id in std::mem::take(&mut self.calls.abandoned) {
            self.venue.abandon(id, &mut self.session);
        }
        self.apply_effects(now);
    }

    pub(crate) fn goodbye(&mut self) -> Option<Payload> {
        self.venue.goodbye(&mut self.session)
    }

    pub(crate) fn handle_gap(&mut self, topic: &str, now: Now) {
        if self.rules.rejoin_on_gap {
            self.rejoin(topic, now);
        }
    }

    pub(crate) fn rejoin(&mut self, topic: &str, now: Now) {
        self.joins.rejoin(topic, now.reading);
    }

    pub(crate) fn resync(&mut self, topic: &str, now: Now) {
        self.joins.resync(topic, now.reading);
    }

    /// The hook has run for a renewal, or there is none.
    pub(crate) fn handle_credentials(&mut self, token: Option<SecretString>, now: Now) {
        self.session.token = token.or(self.session.token.take());
        match self.login {
            Login::Done => self.login = Login::Due { since: now.reading },
            Login::Sent { .. } => self.login_is_stale = true,
            Login::AfterGreeting { .. } | Login::Due { .. } => {}
        }
    }

    /// The hook failed, so it is tried again.
    pub(crate) fn handle_renewal_failed(&mut self, now: Now) {
        self.apply(Effect::RenewIn(self.rules.stage_timeout), now);
    }

    pub(crate) fn handle_retired(&mut self, now: Now) {
        let marks = std::mem::take(&mut self.joins.marks);
        (self.joins, self.renew_at, self.is_retired) = (Joins::default(), None, true);
        self.joins.marks = marks;
        self.venue.retire(&mut self.session);
        self.apply_effects(now);
    }

    pub(crate) fn handle_timeout(&mut self, now: Now) {
        if let Some((period, due)) = &mut self.heartbeat
            && *due <= now.real
        {
            (*due, self.beat_is_due) = (after(now.real, *period), true);
        }
        if self.renew_at.take_if(|at| *at <= now.real).is_some() {
            self.outputs.push_back(Output::Act(Action::Renew));
        }
        if let Some((_, stage)) = self.login_deadline().filter(|(at, _)| *at <= now.reading) {
            self.login = Login::Done;
            self.outputs
                .push_back(Output::Fail(ErrorKind::TimedOut(stage).into()));
        }
        self.joins
            .handle_timeout(self.phase != Phase::Ready, now.reading);
    }

    pub(crate) fn poll_timeout(&self, deadlines: &mut Deadlines) {
        deadlines.real(self.calls.poll_timeout());
        deadlines.real(self.heartbeat.map(|(_, due)| due));
        deadlines.real(self.renew_at);
        deadlines.reading(self.login_deadline().map(|(at, _)| at));
        deadlines.reading(self.joins.poll_timeout());
    }

    /// Whether [`Self::poll_mark`] or [`Self::poll_output`] may have something.
    #[inline]
    pub(crate) fn has_output(&self) -> bool {
        !(self.outputs.is_empty() && self.joins.outputs.is_empty() && self.joins.marks.is_empty())
            || self.phase == Phase::Joining
    }

    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        let output = (self.outputs.pop_front()).or_else(|| self.joins.outputs.pop_front());
        if output.is_none() && self.phase == Phase::Joining && self.joins.is_settled() {
            self.phase = Phase::Ready;
            return Some(Output::Ready);
        }
        output
    }

    #[inline]
    pub(crate) fn has_mark(&self) -> bool {
        !self.joins.marks.is_empty()
    }

    #[inline]
    pub(crate) fn poll_mark(&mut self) -> Option<Mark> {
        self.joins.marks.pop_front()
    }

    /// Each topic with its state, and whether it has ended.
    pub(crate) fn topic_states(&self) -> Vec<(Arc<str>, TopicState, bool)> {
        self.joins.states()
    }

    /// The topics whose join is out.
    pub(crate) fn topics_asked(&self) -> Vec<Arc<str>> {
        self.joins.asked()
    }

    /// Whether the venue has confirmed any topic on this socket.
    pub(crate) fn has_confirmed(&self) -> bool {
        self.joins.has_confirmed()
    }

    /// Whether a login has gone out that has had no answer.
    pub(crate) fn awaits_login(&self) -> bool {
        self.phase == Phase::Login && !matches!(self.login, Login::Due { .. })
    }

    /// Whether the send queue must wait for the topics.
    pub(crate) fn holds_queue(&self) -> bool {
        self.rules.hold_until_ready && self.phase != Phase::Ready
    }

    /// Whether every topic has been answered.
    pub(crate) fn is_settled(&self) -> bool {
        self.joins.is_settled()
    }

    /// Whether closing now would cut off a call, or a message of the protocol's own.
    pub(crate) fn is_busy(&self) -> bool {
        !self.calls.is_empty() || !self.replies.is_empty()
    }

    #[inline]
    pub(crate) fn is_backed_up(&self) -> bool {
        self.replies.len() + self.session.ids.count_unwanted() >= MAX_REPLIES
    }

    /// The socket can send nothing more.
    pub(crate) fn forget_answers(&mut self) {
        self.replies.clear();
        while self.session.ids.begin_leave().is_some() {}
    }

    pub(crate) fn has_control(&self) -> bool {
        self.beat_is_due || !self.replies.is_empty()
    }

    #[cold]
    fn report(&mut self, error: BoxError) {
        let error = Error::new(ErrorKind::Hook, error);
        self.outputs.push_back(Output::Report(error));
    }

    fn login_deadline(&self) -> Option<(Instant, Stage)> {
        match self.login {
            Login::AfterGreeting { deadline } => Some((deadline, Stage::Greeting)),
            Login::Sent { deadline, .. } => Some((deadline, Stage::Login)),
            Login::Due { .. } | Login::Done => None,
        }
    }
}
