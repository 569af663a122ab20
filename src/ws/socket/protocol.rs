//! Applies the outputs of a socket's protocol machine to the connection.

use super::Socket;
use crate::ws::{
    Action, Error, ErrorKind, Event, Initiator, TopicEvent, TopicEventKind,
    core::Core,
    machine::{Ending, Role},
    protocol::{Output, Sink},
};

impl Socket {
    #[inline]
    pub(super) fn apply_outputs(&mut self, core: &mut Core) {
        if self.protocol.as_ref().is_some_and(|it| it.has_output()) {
            self.drain_outputs(core);
        }
    }

    #[inline(never)]
    fn drain_outputs(&mut self, core: &mut Core) {
        if let Err(error) = self.apply_marks(core) {
            self.fail(error, core);
        }
        while let Some(output) = self.protocol.as_mut().and_then(|it| it.poll_output()) {
            self.apply_output(output, core);
        }
    }

    pub(super) fn handle_logged_in(&mut self, core: &mut Core) {
        self.outbound.logged_in = true;
        core.machine.handle_logged_in(self.id);
    }

    pub(super) fn handle_ready(&mut self, core: &mut Core) {
        let now = core.clock.now();
        self.liveness.expect_data(self.config.0.stale_after, now);
        core.machine.handle_ready(self.id, now.real);
        if core.machine.role(self.id) == Role::Standby
            && let Some((tracker, protocol)) = core.tracker.as_mut().zip(self.protocol.as_ref())
        {
            tracker.handle_standby_ready(&*protocol.venue, &mut core.batcher);
        }
        core.sync();
    }

    fn apply_output(&mut self, output: Output, core: &mut Core) {
        let role = core.machine.role(self.id);
        match output {
            Output::LoggedIn => {
                self.handle_logged_in(core);
                core.sync();
            }
            Output::Ready if role == Role::Standby && self.would_lose_topics(core) => {}
            Output::Ready => self.handle_ready(core),
            Output::Topic(topic, state) => self.handle_topic(topic, state, false, core),
            Output::Ended(topic, state) => self.handle_topic(topic, state, true, core),
            Output::StillUnanswered(topic) if role == Role::Current => {
                core.shared.topics.fail_unanswered(&topic)
            }
            Output::JoinTimedOut { is_silent } if role == Role::Current => {
                self.handle_join_timeout(is_silent, core)
            }
            Output::StillUnanswered(_) | Output::JoinTimedOut { .. } => {}
            Output::Renewed => self.renewal.awaiting_venue.answer(&Ok(())),
            Output::Liveness(timeouts) => self.liveness.set_timeouts(timeouts),
            Output::Quiet(topic) if matches!(role, Role::Current | Role::Closing) => {
                core.tracker
                    .iter_mut()
                    .for_each(|it| it.handle_quiet(&topic));
                core.batcher
                    .event(TopicEvent::new(Some(topic), TopicEventKind::Quiet));
            }
            // Messages that were on their way at the leave have made it a track again.
            Output::Left(topic) if core.shared.topics.wanted(&topic).is_none() => {
                core.forget_topic(&topic);
            }
            // It is wanted again, so its next message is of a new subscription.
            Output::Left(topic) if role != Role::Retired => {
                let (now, tracker) = (core.clock.now(), core.tracker.get_or_insert_default());
                if role == Role::Standby {
                    tracker.handle_standby_left(&topic, self.epoch);
                }
                if let Err(error) = tracker.handle_rejoined(&topic, now.reading) {
                    self.fail(error, core);
                }
            }
            Output::Rejoined(topic, until) if role != Role::Retired => {
                let tracker = core.tracker.get_or_insert_default();
                if let Err(error) = tracker.handle_rejoined(&topic, until) {
                    self.fail(error, core);
                }
            }
            Output::Quiet(_) | Output::Left(_) | Output::Rejoined(..) => {}
            Output::NoRenewal => self.handle_no_renewal(core),
            Output::Act(action) => self.act(action, role, core),
            Output::Report(error) => self.report(error, core),
            Output::Fail(error) => self.fail(error, core),
        }
    }

    /// Announces an error that the socket outlives, unless its epoch is over for subscribers.
    pub(super) fn report(&self, error: Error, core: &mut Core) {
        if self.source(core).is_some() {
            core.announce(Event::Error(error));
        }
    }

    fn act(&mut self, action: Action, role: Role, core: &mut Core) {
        let now = core.clock.now().real;
        if let Some(wait) = action.wait() {
            return core.pause(self.id, &self.config, wait, now);
        }
        match action {
            Action::Renew if role != Role::Retired => self.renew(None),
            Action::Rotate => core.machine.handle_rotation_notice(self.id, now),
            Action::Retry | Action::Stop => {
                let error = Error::new(ErrorKind::Closed, "by a notice");
                let ending = Ending::new(error, Initiator::Client, self.config.0.close_code);
                self.end(ending.then(action), core);
            }
            _ => {}
        }
    }
}
