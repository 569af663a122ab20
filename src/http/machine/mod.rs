//! Decides which request may go next. It holds no socket, clock or request, only their numbers.
//!
//! Requests of one priority and cost share a *lane*. Only the head of a lane ever asks the budget,
//! so a lane that must wait costs the same however long it is, and holds up no other lane.

mod health;
#[cfg(test)]
mod tests;

use std::{
    cmp::Reverse,
    collections::{BTreeSet, VecDeque},
    hash::Hash,
    time::Duration,
};

use foldhash::HashMap;
use tokio::time::Instant;

pub(super) use self::health::Signal;
use self::health::{Health, Stamp};
use super::{RequestId, State};
use crate::limit::Priority;

/// The settings that scheduling depends on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rules {
    pub(super) max_in_flight: usize,
    pub(super) serial: bool,
    pub(super) trip_after: Option<u32>,
    pub(super) cool_down: Duration,
}

/// A priority and a cost.
pub(super) type Lane<C> = (Priority, C);

#[derive(Debug, PartialEq)]
pub(super) enum Output<C> {
    /// The request's deadline passed while it waited. It is forgotten.
    Expired(RequestId),
    /// The request cannot wait because the host is tripped. It is forgotten.
    Tripped(RequestId),
    /// Nothing is left in a lane that had asked the budget: give up its wait or its grant.
    Abandoned(Lane<C>),
}

#[derive(Debug)]
pub(super) struct Machine<C> {
    rules: Rules,
    health: Health,
    entries: HashMap<RequestId, Entry<C>>,
    lanes: HashMap<Lane<C>, Queue>,
    /// The head of every lane that is not waiting for the budget, best first.
    ready: BTreeSet<(Reverse<Priority>, RequestId)>,
    /// In serial mode, everything behind the one request whose turn it is.
    held: BTreeSet<RequestId>,
    timers: BTreeSet<(Instant, Timer, RequestId)>,
    /// New requests, whose deadlines are not among the timers yet. Most start before they need be.
    untimed: Vec<(Instant, RequestId)>,
    in_flight: usize,
    outputs: VecDeque<Output<C>>,
}

impl<C: Clone + Eq + Hash> Machine<C> {
    pub(super) fn new(rules: Rules) -> Self {
        Self {
            rules,
            health: Health::default(),
            entries: HashMap::default(),
            lanes: HashMap::default(),
            ready: BTreeSet::new(),
            held: BTreeSet::new(),
            timers: BTreeSet::new(),
            untimed: Vec::new(),
            in_flight: 0,
            outputs: VecDeque::new(),
        }
    }

    pub(super) fn handle_submit(&mut self, id: RequestId, lane: Lane<C>, deadline: Instant) {
        if self.health.is_tripped() {
            return self.outputs.push_back(Output::Tripped(id));
        }
        let entry = Entry {
            lane,
            deadline,
            phase: Phase::Held,
        };
        self.entries.insert(id, entry);
        self.untimed.push((deadline, id));
        if self.rules.serial {
            self.held.insert(id);
            self.release();
        } else {
            self.enqueue(id);
        }
    }

    /// The budget has no room for the head of `lane`.
    pub(super) fn handle_blocked(&mut self, lane: &Lane<C>) {
        self.edit_lane(lane, |queue| (queue.blocked, queue.asked) = (true, true));
    }

    /// The head of `lane` is worth offering again.
    pub(super) fn handle_unblocked(&mut self, lane: &Lane<C>) {
        self.edit_lane(lane, |queue| queue.blocked = false);
    }

    /// An attempt has begun for the request that `poll_next` offered.
    pub(super) fn handle_started(&mut self, id: RequestId, now: Instant) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        entry.phase = Phase::InFlight(Some(self.health.handle_start(now)));
        self.in_flight += 1;
        // From here the attempt itself watches the deadline.
        self.timers.remove(&(entry.deadline, Timer::Deadline, id));
        let lane = entry.lane.clone();
        self.edit_lane(&lane, |queue| _ = queue.ids.remove(&id));
    }

    /// What an attempt says about the server. Only its first signal counts.
    pub(super) fn handle_signal(&mut self, id: RequestId, signal: Signal, now: Instant) {
        let Some(Phase::InFlight(stamp)) = self.entries.get_mut(&id).map(|entry| &mut entry.phase)
        else {
            return;
        };
        let Some(stamp) = stamp.take() else { return };
        let was_tripped = self.health.is_tripped();
        self.health.handle_signal(stamp, signal, &self.rules, now);
        if self.health.is_tripped() && !was_tripped {
            self.fail_waiting();
        }
    }

    /// The deadline of a request in flight has moved.
    pub(super) fn handle_deadline(&mut self, id: RequestId, deadline: Instant) {
        if let Some(entry) = self.entries.get_mut(&id)
            && matches!(entry.phase, Phase::InFlight(_))
        {
            entry.deadline = deadline;
        }
    }

    /// The attempt is over and another follows at `at`, in the request's old place in the order.
    pub(super) fn handle_again(&mut self, id: RequestId, lane: Lane<C>, at: Instant) {
        let Some(mut entry) = self.detach(id) else {
            return;
        };
        if self.health.is_tripped() {
            return self.outputs.push_back(Output::Tripped(id));
        }
        (entry.lane, entry.phase) = (lane, Phase::AwaitingRetry(at));
        self.timers.insert((entry.deadline, Timer::Deadline, id));
        self.timers.insert((at, Timer::Retry, id));
        self.entries.insert(id, entry);
    }

    /// The request has its result, or was cancelled.
    pub(super) fn handle_done(&mut self, id: RequestId) {
        self.detach(id);
        self.release();
    }

    pub(super) fn handle_pause(&mut self, until: Instant) {
        self.health.handle_pause(until);
    }

    pub(super) fn handle_rules(&mut self, rules: Rules) {
        self.rules = rules;
        if rules.trip_after.is_none() {
            self.health.forgive();
        }
        self.release();
    }

    pub(super) fn handle_time(&mut self, now: Instant) {
        self.health.handle_time(now);
        if self.untimed.iter().any(|&(deadline, _)| deadline <= now) {
            self.set_timers();
        }
        while let Some(&(at, timer, id)) = self.timers.first()
            && at <= now
        {
            self.timers.pop_first();
            match timer {
                Timer::Retry => self.enqueue(id),
                Timer::Deadline => {
                    self.handle_done(id);
                    self.outputs.push_back(Output::Expired(id));
                }
            }
        }
    }

    /// The request to start if the budget agrees. It is offered until it is started or blocked.
    pub(super) fn poll_next(&self, now: Instant) -> Option<(RequestId, &Lane<C>)> {
        let id = self.candidate().filter(|_| self.health.allows(now))?;
        Some((id, &self.entries.get(&id)?.lane))
    }

    pub(super) fn poll_output(&mut self) -> Option<Output<C>> {
        self.outputs.pop_front()
    }

    /// When `handle_time` is next due.
    pub(super) fn poll_deadline(&mut self) -> Option<Instant> {
        self.set_timers();
        let timer = self.timers.first().map(|&(at, ..)| at);
        let health = self.health.deadline(self.candidate().is_some());
        timer.into_iter().chain(health).min()
    }

    pub(super) fn state(&self) -> State {
        self.health.state()
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.outputs.is_empty()
    }

    fn candidate(&self) -> Option<RequestId> {
        let &(_, id) = self.ready.first()?;
        (self.in_flight < self.rules.max_in_flight).then_some(id)
    }

    /// Gives each new request that still waits its timer.
    fn set_timers(&mut self) {
        for (_, id) in self.untimed.drain(..) {
            if let Some(entry) = self.entries.get(&id)
                && !matches!(entry.phase, Phase::InFlight(_))
            {
                self.timers.insert((entry.deadline, Timer::Deadline, id));
            }
        }
    }

    /// Lets held requests go: one when no other is under way, or all once serial mode is off.
    fn release(&mut self) {
        while (!self.rules.serial || self.held.len() == self.entries.len())
            && let Some(id) = self.held.pop_first()
        {
            self.enqueue(id);
        }
    }

    fn enqueue(&mut self, id: RequestId) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        entry.phase = Phase::Queued;
        let lane = entry.lane.clone();
        self.lanes.entry(lane.clone()).or_default();
        self.edit_lane(&lane, |queue| _ = queue.ids.insert(id));
    }

    /// Removes every trace of a request.
    fn detach(&mut self, id: RequestId) -> Option<Entry<C>> {
        let entry = self.entries.remove(&id)?;
        self.timers.remove(&(entry.deadline, Timer::Deadline, id));
        match entry.phase {
            Phase::Held => _ = self.held.remove(&id),
            Phase::Queued => self.edit_lane(&entry.lane, |queue| _ = queue.ids.remove(&id)),
            Phase::AwaitingRetry(at) => _ = self.timers.remove(&(at, Timer::Retry, id)),
            Phase::InFlight(stamp) => {
                self.in_flight -= 1;
                if let Some(stamp) = stamp {
                    self.health.handle_unanswered(stamp);
                }
            }
        }
        Some(entry)
    }

    /// Every change to a lane goes through here, which keeps `ready` true and drops empty lanes.
    fn edit_lane(&mut self, lane: &Lane<C>, edit: impl FnOnce(&mut Queue)) {
        let Some(queue) = self.lanes.get_mut(lane) else {
            return;
        };
        let before = queue.offer();
        edit(queue);
        let after = queue.offer();
        if before != after {
            if let Some(id) = before {
                self.ready.remove(&(Reverse(lane.0), id));
            }
            self.ready.extend(after.map(|id| (Reverse(lane.0), id)));
        }
        if queue.ids.is_empty() {
            if queue.asked {
                self.outputs.push_back(Output::Abandoned(lane.clone()));
            }
            self.lanes.remove(lane);
        }
    }

    fn fail_waiting(&mut self) {
        self.set_timers();
        // Exactly the requests that are not in flight have a deadline timer.
        let waiting = self.timers.iter().filter(|(_, t, _)| *t == Timer::Deadline);
        for id in waiting.map(|&(.., id)| id).collect::<BTreeSet<_>>() {
            self.detach(id);
            self.outputs.push_back(Output::Tripped(id));
        }
    }
}

#[derive(Debug)]
struct Entry<C> {
    lane: Lane<C>,
    deadline: Instant,
    phase: Phase,
}

#[derive(Debug)]
enum Phase {
    Held,
    Queued,
    /// The stamp is taken by the attempt's signal.
    InFlight(Option<Stamp>),
    AwaitingRetry(Instant),
}

#[derive(Debug, Default)]
struct Queue {
    ids: BTreeSet<RequestId>,
    blocked: bool,
    asked: bool,
}

impl Queue {
    fn offer(&self) -> Option<RequestId> {
        self.ids.first().copied().filter(|_| !self.blocked)
    }
}

/// A deadline sorts first, so a retry that falls due at the same instant is never sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Deadline,
    Retry,
}
