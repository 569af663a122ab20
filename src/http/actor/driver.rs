//! Drives the machine: feeds it commands, time and grants, and starts the attempts that it picks.
//! Each attempt has a task to itself, so a wake-up costs the same under any load.

use std::{
    collections::VecDeque,
    mem,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use foldhash::{HashMap, HashSet};
use futures::{
    FutureExt, StreamExt,
    future::{AbortHandle, Abortable, LocalBoxFuture, abortable},
    stream::FuturesUnordered,
};
use tokio::{task::JoinHandle, time::Instant};

use super::workers::Workers;
use crate::{
    Panic,
    http::{
        Config, ErrorKind, Event, RequestId, State,
        attempt::exchange::AttemptContext,
        error::Failure,
        machine::{Lane, Machine, Output, Signal},
        send::{Command, Job, Shared},
    },
    limit::{Cost, CostError, Grant, after},
    supervise::ChildContext,
    timer::LazyTimer,
};

/// Why the driver returns to the actor.
pub(super) enum Exit {
    /// It was told to terminate, and nothing is left.
    Drained,
    HookPanicked(Panic),
}

pub(super) struct Driver {
    shared: Arc<Shared>,
    context: Rc<AttemptContext>,
    /// The task that runs `Pool::maintain`. It starts at the first poll.
    maintenance: Option<JoinHandle<()>>,
    workers: Workers,
    machine: Machine<Cost>,
    /// Every request that the machine knows, but for those in flight.
    waiting: HashMap<RequestId, Box<Job>>,
    /// The requests whose reply is being streamed. Those may never end, so shutdown ends them.
    streams: HashSet<RequestId>,
    asks: HashMap<Lane<Cost>, Ask>,
    grants: FuturesUnordered<Abortable<Granting>>,
    commands: VecDeque<Command>,
    /// Dropping a job delivers its result. That waits until the state it caused is published.
    finished: VecDeque<Box<Job>>,
    timer: LazyTimer,
    closing: Closing,
    /// The end of the last restart's delay. Hooks that panic before then share its cause.
    restarted_until: Option<Instant>,
    /// True in the middle of a turn, so still true if a panic has cut one short.
    turning: bool,
}

/// A lane's request for a grant from the budget.
enum Ask {
    Waiting(AbortHandle),
    Granted(Grant),
}

type Granting = LocalBoxFuture<'static, (Lane<Cost>, Result<Grant, CostError>)>;

#[derive(Clone, Copy, PartialEq)]
enum Closing {
    No,
    By(Instant),
    /// Requests were cut off. The manager drops the actor, and lists it as cut short.
    Overdue,
}

impl Driver {
    pub(super) fn new(shared: Arc<Shared>, config: Config) -> Self {
        Self {
            machine: Machine::new(config.rules),
            context: AttemptContext::new(config, shared.clone()),
            shared,
            maintenance: None,
            workers: Workers::default(),
            waiting: HashMap::default(),
            streams: HashSet::default(),
            asks: HashMap::default(),
            grants: FuturesUnordered::new(),
            commands: VecDeque::new(),
            finished: VecDeque::new(),
            timer: LazyTimer::default(),
            closing: Closing::No,
            restarted_until: None,
            turning: false,
        }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>, child_ctx: &ChildContext) -> Poll<Exit> {
        self.turning = true;
        self.timer.take_fired();
        let now = Instant::now();
        let mut panic = None;
        self.shared.inbox.take(&mut self.commands, cx.waker());
        while let Some(command) = self.commands.pop_front() {
            panic = panic.or(self.handle(command, now, child_ctx));
        }
        if let Some(until) = self.context.config.budget.paused_until() {
            self.machine.handle_pause(until);
        }
        self.machine.handle_time(now);
        if matches!(self.closing, Closing::By(at) if at <= now) && !self.machine.is_empty() {
            self.closing = Closing::Overdue;
            self.shared.all.interrupt(ErrorKind::ShuttingDown);
        }
        if self.closing != Closing::No {
            let streams = self.streams.drain();
            for cancel in streams.filter_map(|id| self.shared.all.member(id.0)) {
                cancel.interrupt(ErrorKind::ShuttingDown);
            }
        }
        self.apply_outputs();
        if panic.is_none() && self.closing != Closing::Overdue {
            self.dispatch(cx, now);
        }
        self.publish();
        self.finished.clear();
        if let Some(due) = self.next_deadline() {
            self.timer.arm(due, cx);
        }
        self.maintenance
            .get_or_insert_with(|| actix_rt::spawn(self.context.pool.clone().maintain()));
        self.turning = false;

        match (panic, self.closing) {
            // While it shuts down, a panic would stop the host at once and cut off the others.
            (Some(panic), Closing::No) => return Poll::Ready(Exit::HookPanicked(panic)),
            (Some(panic), _) => {
                child_ctx.report(panic);
                cx.waker().wake_by_ref();
            }
            (None, Closing::By(_)) if self.machine.is_empty() => return Poll::Ready(Exit::Drained),
            (None, _) => {}
        }
        Poll::Pending
    }

    /// Carries on after a panic, with nothing new sent for `delay`.
    ///
    /// A hook's panic leaves the driver intact, so other requests go on. After one of its own,
    /// nothing that it holds can be trusted, and every request ends.
    pub(super) fn restart(&mut self, delay: Duration) {
        if mem::take(&mut self.turning) {
            self.shared.all.interrupt(ErrorKind::Panicked);
            self.machine = Machine::new(self.context.config.rules);
            self.drop_jobs();
            self.grants.clear();
            self.asks.clear();
        }
        let until = after(Instant::now(), delay);
        self.restarted_until = Some(until);
        self.machine.handle_pause(until);
    }

    fn handle(
        &mut self,
        command: Command,
        now: Instant,
        child_ctx: &ChildContext,
    ) -> Option<Panic> {
        match command {
            Command::Submit(job) if job.cancel.interrupted().is_some() => {
                self.finished.push_back(job);
            }
            Command::Submit(job) => {
                self.machine
                    .handle_submit(job.id(), job.lane(), job.deadline);
                self.waiting.insert(job.id(), job);
            }
            Command::Withdraw(id) => {
                if let Some(job) = self.waiting.remove(&id) {
                    self.finish(job);
                }
            }
            Command::Answered(id) => {
                self.streams.insert(id);
                self.machine.handle_signal(id, Signal::Up, now);
            }
            Command::Uploading(id) => self.machine.handle_signal(id, Signal::Up, now),
            Command::AttemptEnded { job, signal, again } => {
                if job.sink.is_some() {
                    self.streams.remove(&job.id());
                }
                let was_tripped = self.machine.state() == State::Tripped;
                self.machine.handle_signal(job.id(), signal, now);
                if !was_tripped && self.machine.state() == State::Tripped {
                    self.context.pool.retire_all();
                }
                if let Some(at) = again.filter(|_| job.cancel.interrupted().is_none()) {
                    self.machine.handle_deadline(job.id(), job.deadline);
                    self.machine.handle_again(job.id(), job.lane(), at);
                    self.waiting.insert(job.id(), job);
                } else {
                    if let Some(Err(error)) = &job.result
                        && is_reported(error.kind())
                    {
                        child_ctx.report(error.without_body());
                    }
                    self.finish(job);
                }
            }
            Command::HookPanicked(panic) => {
                return self
                    .restarted_until
                    .is_none_or(|until| until <= now)
                    .then_some(panic);
            }
            Command::Preconnect(reply) => {
                let pool = self.context.pool.clone();
                actix_rt::spawn(async move { _ = reply.send(pool.warm(1).await) });
            }
            Command::Reconfigure(config) => self.reconfigure(*config),
            Command::Terminate(_) if self.closing == Closing::Overdue => {}
            Command::Terminate(deadline) => self.closing = Closing::By(deadline),
        }
        None
    }

    fn reconfigure(&mut self, config: Config) {
        // The server asked for the pause, so it also applies to the new budget.
        if let Some(until) = self.context.config.budget.paused_until() {
            config
                .budget
                .pause_for(until.duration_since(Instant::now()));
        }
        self.machine.handle_rules(config.rules);
        let bans = self.context.bans.get();
        self.context = AttemptContext::new(config, self.shared.clone());
        self.context.bans.set(bans);
        self.maintenance
            .take()
            .inspect(|maintenance| maintenance.abort());
        self.grants.clear();
        for (lane, _) in self.asks.drain() {
            self.machine.handle_unblocked(&lane);
        }
    }

    fn finish(&mut self, job: Box<Job>) {
        self.machine.handle_done(job.id());
        self.finished.push_back(job);
    }

    /// Ends every request that is not in flight. The waiting get their results in order.
    fn drop_jobs(&mut self) {
        let mut waiting: Vec<_> = self.waiting.drain().collect();
        waiting.sort_unstable_by_key(|&(id, _)| id);
        drop(waiting);
        self.finished.clear();
    }

    fn apply_outputs(&mut self) {
        while let Some(output) = self.machine.poll_output() {
            let (id, kind) = match output {
                Output::Expired(id) => (id, ErrorKind::TimedOut),
                Output::Tripped(id) => (id, ErrorKind::Tripped),
                Output::Abandoned(lane) => {
                    if let Some(Ask::Waiting(wait)) = self.asks.remove(&lane) {
                        wait.abort();
                    }
                    continue;
                }
            };
            if let Some(mut job) = self.waiting.remove(&id) {
                job.result = Some(Err(job.interruption(kind)));
                self.finished.push_back(job);
            }
        }
    }

    /// Starts all that the machine and the budget allow.
    fn dispatch(&mut self, cx: &mut Context<'_>, now: Instant) {
        loop {
            while let Poll::Ready(Some(answer)) = self.grants.poll_next_unpin(cx) {
                let Ok((lane, grant)) = answer else { continue };
                self.machine.handle_unblocked(&lane);
                // A cost that can never fit is reported when the lane asks again.
                match grant {
                    Ok(grant) => self.asks.insert(lane, Ask::Granted(grant)),
                    Err(_) => self.asks.remove(&lane),
                };
            }
            // One at a time, so that a new wait is polled, and takes its place in the budget's
            // queue, before a lighter request can use up the room that it waits for.
            let Some((id, lane)) = self.machine.poll_next(now) else {
                return;
            };
            let lane = lane.clone();
            self.offer(id, lane, now);
            self.apply_outputs();
        }
    }

    fn offer(&mut self, id: RequestId, lane: Lane<Cost>, now: Instant) {
        let (budget, (priority, cost)) = (&self.context.config.budget, &lane);
        let granted = match self.asks.remove(&lane) {
            Some(Ask::Granted(grant)) => Some(Ok(grant)),
            _ => budget.try_acquire(cost, *priority).transpose(),
        };
        let Some(granted) = granted else {
            let (grant, key) = (budget.acquire(cost.clone(), *priority), lane.clone());
            let (wait, abort) = abortable(grant.map(|grant| (key, grant)).boxed_local());
            self.grants.push(wait);
            self.machine.handle_blocked(&lane);
            self.asks.insert(lane, Ask::Waiting(abort));
            return;
        };
        let mut job = (self.waiting.remove(&id)).expect("the machine offers only waiting requests");
        match granted {
            Ok(grant) => {
                self.machine.handle_started(id, now);
                self.workers.launch(job, grant, self.context.clone());
            }
            Err(error) => {
                let failure = Failure::caused_by(ErrorKind::Cost, error);
                job.result = Some(Err(job.error(failure, None)));
                self.finish(job);
            }
        }
    }

    fn publish(&self) {
        let state = self.machine.state();
        let mut stats = self.shared.stats.lock();
        stats.in_flight = self.machine.in_flight();
        if mem::replace(&mut stats.state, state) == state {
            return;
        }
        stats.trips += u64::from(state == State::Tripped);
        self.shared.events.publish(Event::State(state));
        drop(stats);
        let host = &*self.shared.name;
        match state {
            State::Tripped | State::Paused => tracing::warn!(host, ?state, "the host holds back"),
            _ => tracing::info!(host, ?state, "the host resumes"),
        }
    }

    fn next_deadline(&mut self) -> Option<Instant> {
        match self.closing {
            Closing::No => self.machine.poll_deadline(),
            Closing::By(at) => self.machine.poll_deadline().into_iter().chain([at]).min(),
            Closing::Overdue => None,
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.drop_jobs();
        self.maintenance
            .take()
            .inspect(|maintenance| maintenance.abort());
    }
}

/// Whether the manager's subscribers should hear of a request that ended like this.
fn is_reported(kind: ErrorKind) -> bool {
    use ErrorKind::{Cancelled, Panicked, ShuttingDown, Status};
    !matches!(kind, Cancelled | Panicked | ShuttingDown | Status)
}
