//! One socket's topics, and what their fate means for the connection.

use std::{mem, sync::Arc};

use super::Socket;
use crate::ws::{
    Error, ErrorKind, Event, JoinError, Stage, TopicEvent, TopicEventKind, TopicState, clock::Now,
    core::Core, machine::Role, protocol::Sink,
};

/// How many rotations in a row fail for the sake of a topic that the new socket cannot get.
const MAX_FAILED_ROTATIONS: u8 = 2;

impl Socket {
    /// Tells the protocol that a topic was joined or left, or is to be resynced.
    pub(in crate::ws) fn sync_topic(&mut self, topic: &str, resync: bool, core: &Core) {
        if let Some(protocol) = &mut self.protocol
            && core.machine.role(self.id) != Role::Retired
        {
            let now = core.clock.now();
            protocol.handle_intent(topic, core.shared.topics.wanted(topic), now);
            if resync {
                protocol.resync(topic, now);
            }
        }
    }

    /// This socket was the standby, and is the current one now. `after_close` says that the old
    /// one ended first.
    pub(in crate::ws) fn take_over(&mut self, after_close: bool, core: &mut Core) {
        (self.outbound.backlog, core.failed_rotations) = (true, 0);
        let may_have_lapsed = mem::take(&mut core.may_have_lapsed);
        let Some(protocol) = &mut self.protocol else {
            if !after_close {
                core.batcher.hole(TopicEventKind::Unproven, &|_| true);
            }
            return;
        };
        let states = protocol.topic_states();
        if let Some(tracker) = &mut core.tracker {
            // A topic can be pending at a cutover because it is being resynced.
            let joined = states.iter().filter(|(_, state, _)| match state {
                TopicState::Pending => !after_close,
                state => *state == TopicState::Confirmed,
            });
            let joined = joined.map(|(topic, ..)| &**topic);
            tracker.handle_cutover(joined, after_close, &*protocol.venue, &mut core.batcher);
            // With no data to compare, nothing shows that the sockets met.
            if !after_close && (may_have_lapsed || tracker.is_empty()) {
                tracker.mark_untracked(&mut core.batcher);
            }
            core.batcher.flush();
        }
        for (topic, state, has_ended) in states {
            core.set_topic_state(topic, state, has_ended);
        }
        self.rejoin_topics(core.clock.now(), core);
    }

    /// Whether the venue has answered every join on this socket.
    pub(in crate::ws) fn is_settled(&self) -> bool {
        self.protocol.as_ref().is_none_or(|it| it.is_settled())
    }

    /// Rejoins the topics that need a snapshot.
    pub(super) fn rejoin_topics(&mut self, now: Now, core: &mut Core) {
        if let Some((protocol, tracker)) = self.protocol.as_mut().zip(core.tracker.as_mut()) {
            while let Some(topic) = core.batcher.gaps.pop() {
                protocol.handle_gap(&topic, now);
            }
            while let Some(topic) = tracker.to_rejoin.pop() {
                protocol.rejoin(&topic, now);
            }
        }
    }

    pub(super) fn handle_topic(
        &mut self,
        topic: Arc<str>,
        state: TopicState,
        has_ended: bool,
        core: &mut Core,
    ) {
        if !matches!(state, TopicState::Pending | TopicState::SetAside) {
            core.shared.topics.clear_suspicion(&topic);
        }
        let is_confirmed = state == TopicState::Confirmed;
        core.was_silent &= !is_confirmed;
        match core.machine.role(self.id) {
            Role::Current => core.set_topic_state(topic, state, has_ended),
            Role::Closing if state == TopicState::Completed => {
                core.set_topic_state(topic, state, has_ended);
            }
            // The next socket may have another config, so it judges the topic afresh.
            Role::Closing => {
                if let Some(kind @ TopicEventKind::Refused { .. }) = state.event() {
                    core.batcher.event(TopicEvent::new(Some(topic), kind));
                }
            }
            Role::Standby if !is_confirmed && core.machine.is_standby_ready() => {
                self.would_lose_topics(core);
            }
            Role::Standby if matches!(state, TopicState::Refused { .. }) => {
                if let Some(tracker) = &mut core.tracker {
                    tracker.handle_standby_left(&topic, self.epoch);
                }
            }
            _ => {}
        }
    }

    /// A socket that answers no join at all may be broken, and another may do better. If that is
    /// silent too, the topics are at fault.
    pub(super) fn handle_join_timeout(&mut self, is_silent: bool, core: &mut Core) {
        let error = ErrorKind::TimedOut(Stage::Join).into();
        match is_silent && !mem::replace(&mut core.was_silent, true) {
            true => self.fail(error, core),
            false => core.announce(Event::Error(error)),
        }
    }

    /// Ends a standby that cannot get a topic which works, unless that keeps the rest from moving.
    pub(super) fn would_lose_topics(&mut self, core: &mut Core) -> bool {
        let Some(protocol) = &self.protocol else {
            return false;
        };
        if core.failed_rotations >= MAX_FAILED_ROTATIONS && protocol.has_confirmed() {
            return false;
        }
        let lost = protocol
            .topic_states()
            .into_iter()
            .find_map(|(topic, state, _)| {
                let error = match state {
                    TopicState::Refused { reason } => {
                        Error::new(ErrorKind::Closed, JoinError::Refused { reason })
                    }
                    TopicState::Unanswered => ErrorKind::TimedOut(Stage::Join).into(),
                    _ => return None,
                };
                (core.shared.topics.state(&topic) == Some(TopicState::Confirmed)).then_some(error)
            });
        let Some(error) = lost else { return false };
        core.failed_rotations = core.failed_rotations.saturating_add(1);
        self.fail(error, core);
        true
    }

    /// The venue has hung up, perhaps because of a join that was out.
    pub(super) fn suspect_topics(&self, core: &mut Core) {
        if let Some(protocol) = &self.protocol
            && let Some(topic) = core
                .shared
                .topics
                .suspect(&protocol.topics_asked(), protocol.has_confirmed())
        {
            core.set_topic_state(topic, TopicState::SetAside, true);
        }
    }
}
