//! The send queue. Handles on any thread admit to it at once, and the actor takes from it.
//!
//! A handle's other commands pass through it too, so that they keep their place among its messages.

use std::{
    collections::VecDeque,
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, Semaphore, oneshot},
    task::coop::consume_budget,
    time::Instant,
};

use super::{
    Call, Outgoing, PendingCall, Receipt, Refusal, Refused, Reply, Responder, SendErrorKind,
    command::{Command, Commands},
    slots::{self, SlotBlock},
};
use crate::{
    limit::{Budget, Cost},
    ws::{Stats, wake::WakeFlag},
};

#[derive(Debug)]
pub(crate) struct Outbox {
    queue: Mutex<Queue>,
    pub(crate) wake: WakeFlag,
    room: Notify,
    /// How often a stall has ended the waits for room. Each waiter holds a clone.
    stalls: Arc<AtomicU64>,
    /// The future of a call was dropped before its result.
    has_dropped_call: AtomicBool,
}

/// Which submissions are admitted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Admission {
    Open,
    /// Only messages that asked to be kept.
    #[default]
    Down,
    Stopped,
    /// Final.
    ShutDown,
}

/// The part of the config that admission needs.
#[derive(Clone, Debug, Default)]
pub(crate) struct Limits {
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
    pub(crate) budget: Option<Budget>,
    /// Then admission is never open.
    pub(crate) is_receive_only: bool,
    /// The permits for pending calls, and their total. `None` without a protocol.
    pub(crate) calls: Option<(Arc<Semaphore>, usize)>,
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) id: u64,
    pub(crate) responder: Responder,
    pub(crate) cost: Cost,
    pub(crate) expires: Option<Instant>,
    pub(crate) len: usize,
    keep: bool,
}

#[derive(Debug, Default)]
struct Queue {
    admission: Admission,
    limits: Limits,
    /// In order of id.
    entries: VecDeque<Entry>,
    bytes: usize,
    next_id: u64,
    /// The block for the next receipt, unless it is used up.
    block: Option<Arc<SlotBlock>>,
    commands: Commands,
    /// Cancellations that may concern entries which the actor has taken, and may yet put back.
    cancelled: Vec<u64>,
    lent: bool,
    /// No entry expires before this.
    next_expiry: Option<Instant>,
    has_waiters: bool,
    /// When to wake those who wait for room, as the message of one expires. They may have no timer.
    wake_waiters_at: Option<Instant>,
}

impl Outbox {
    pub(crate) fn new(limits: Limits) -> Self {
        let queue = Queue {
            limits,
            ..Queue::default()
        };
        Self {
            queue: Mutex::new(queue),
            wake: WakeFlag::default(),
            room: Notify::new(),
            stalls: Arc::default(),
            has_dropped_call: AtomicBool::new(false),
        }
    }

    #[inline(always)]
    pub(crate) fn submit(self: &Arc<Self>, message: Outgoing) -> Result<Receipt, Refused> {
        let expires = message.deadline();
        self.admit(message, expires, |queue| Ok(self.receipt(queue)))
    }

    pub(crate) async fn submit_or_wait(
        self: &Arc<Self>,
        mut message: Outgoing,
    ) -> Result<Receipt, Refused> {
        let expires = message.deadline();
        let stalls = self.stalls.clone();
        let seen = stalls.load(Ordering::Acquire);
        // A stalled actor reads on for this wait.
        self.wake.set();
        loop {
            let room = self.room.notified();
            if stalls.load(Ordering::Acquire) != seen {
                let reason = Refusal::Stalled;
                return Err(Refused { reason, message });
            }
            if expires.is_some_and(|at| at <= Instant::now()) {
                // A caller that tries again at once must let the actor empty the queue.
                consume_budget().await;
                return Ok(self.expired(message));
            }
            match self.admit(message, expires, |queue| Ok(self.receipt(queue))) {
                Err(refused) if refused.reason == Refusal::QueueFull => message = refused.message,
                admitted => return admitted,
            }
            if let Some(at) = expires {
                self.wake_waiters_by(at);
            }
            room.await;
        }
    }

    pub(crate) fn submit_for(
        &self,
        message: Outgoing,
        expires: Option<Instant>,
        mut reply: Reply,
    ) -> Result<(), Refusal> {
        let admitted = self.admit(message, expires, |_| Ok((mem::take(&mut reply), ())));
        admitted.map_err(|refused| {
            let reason = refused.reason;
            reply.fail(refused.into());
            reason
        })
    }

    /// Without a `deadline`, the call's timeout counts from now.
    pub(crate) fn call(self: &Arc<Self>, call: Call, deadline: Option<Instant>) -> PendingCall {
        let expires = deadline.or_else(|| call.message.deadline());
        let (sender, result) = oneshot::channel();
        let mut sender = Some(sender);
        let admitted = self.admit(call.message, expires, |queue| {
            let (permits, _) = queue.limits.calls.clone().ok_or(Refusal::NoProtocol)?;
            let permit = permits.try_acquire_owned().or(Err(Refusal::QueueFull))?;
            let reply = sender.take().map(|to| Reply::Call(to, permit));
            Ok((reply.unwrap_or_default(), queue.next_id))
        });
        let id = admitted.map_err(|refused| sender.map(|to| to.send(Err(refused.into()))));
        let place = id.ok().map(|id| (Arc::downgrade(self), id));
        PendingCall { result, place }
    }

    /// Dropped, which answers its waiter, if the actor is gone or going.
    pub(crate) fn command(&self, command: Command) {
        let mut queue = self.queue.lock();
        if queue.admission != Admission::ShutDown {
            let fields = &mut *queue;
            let entries = &fields.entries;
            let _needless = fields.commands.push(fields.next_id, command, |ids| {
                let first = entries.get(entries.partition_point(|entry| entry.id < ids.start));
                first.is_some_and(|entry| entry.id < ids.end)
            });
            drop(queue);
            self.wake.set();
        }
    }

    pub(super) fn cancel_call(&self, id: u64) {
        self.has_dropped_call.store(true, Ordering::Release);
        self.cancel(id);
    }

    /// Whether the future of a call was dropped since the last time that this was asked.
    pub(crate) fn take_dropped_call(&self) -> bool {
        self.has_dropped_call.swap(false, Ordering::AcqRel)
    }

    pub(super) fn cancel(&self, id: u64) {
        self.change(|queue| {
            let at = queue.entries.binary_search_by_key(&id, |entry| entry.id);
            if let Some(entry) = at.ok().and_then(|at| queue.entries.remove(at)) {
                queue.bytes -= entry.len;
                entry.responder.fail(SendErrorKind::Cancelled);
            } else if queue.lent {
                queue.cancelled.push(id);
            }
        });
        // The actor may be waiting for this entry's budget.
        self.wake.set();
    }

    /// The next command, with the id of the first message that came after it.
    pub(crate) fn next_command(&self) -> Option<(u64, Command)> {
        let mut queue = self.queue.lock();
        let command = queue.commands.pop();
        // Kept messages were admitted because this command was queued, so later ones are too.
        if matches!(command, Some((_, Command::Connect(_))))
            && queue.admission == Admission::Stopped
        {
            queue.admission = Admission::Down;
        }
        command
    }

    /// The id that the next message will get.
    pub(crate) fn mark(&self) -> u64 {
        self.queue.lock().next_id
    }

    /// Lends entries from the front to `take`, until it hands one back. Entries from `until` on
    /// stay, as do those behind a command. Returns whether none is left to lend. `take` runs under
    /// the lock. Follow it with [`Self::put_back`].
    pub(crate) fn lend(&self, until: u64, mut take: impl FnMut(Entry) -> Option<Entry>) -> bool {
        self.change(|queue| {
            let (end, mut now) = (until.min(queue.fence()), None);
            while let Some(entry) = queue.entries.pop_front_if(|entry| entry.id < end) {
                queue.bytes -= entry.len;
                if (entry.expires).is_some_and(|at| at <= *now.get_or_insert_with(Instant::now)) {
                    entry.responder.fail(SendErrorKind::Expired);
                } else if let Some(entry) = take(entry) {
                    queue.bytes += entry.len;
                    queue.entries.push_front(entry);
                    return false;
                } else {
                    queue.lent = true;
                }
            }
            queue.entries.front().is_none_or(|entry| entry.id >= until)
        })
    }

    /// Returns the memory that a burst took.
    pub(crate) fn shrink(&self) {
        self.queue.lock().entries.shrink_to(4);
    }

    /// Ends a loan. `unsent` is in order of id, and no byte of it has gone out.
    pub(crate) fn put_back(&self, unsent: impl DoubleEndedIterator<Item = Entry>) {
        let mut queue = self.queue.lock();
        queue.cancelled.sort_unstable();
        for entry in unsent.rev() {
            if queue.cancelled.binary_search(&entry.id).is_ok() {
                entry.responder.fail(SendErrorKind::Cancelled);
            } else {
                queue.note(entry.len, entry.expires);
                queue.entries.push_front(entry);
            }
        }
        queue.cancelled.clear();
        queue.lent = false;
    }

    /// Fails the entries that were for the epoch which has ended.
    pub(crate) fn end_epoch(&self) {
        self.change(|queue| queue.fail(SendErrorKind::Disconnected, |entry| !entry.keep));
    }

    /// Fails the kept entries too, but for those behind a command, which may be a `connect`.
    pub(crate) fn end_all(&self) {
        self.change(|queue| {
            let fence = queue.fence();
            queue.fail(SendErrorKind::Disconnected, |entry| entry.id < fence);
        });
    }

    /// Whether somebody waits for room, or for the result of a queued message.
    pub(crate) fn is_awaited(&self) -> bool {
        let queue = self.queue.lock();
        Arc::strong_count(&self.stalls) > 1
            || queue.entries.iter().any(|it| it.responder.is_awaited())
    }

    /// Ends those waits because of a stall. Messages that nobody waits for stay.
    pub(crate) fn fail_awaited(&self) {
        self.stalls.fetch_add(1, Ordering::AcqRel);
        let stalled = SendErrorKind::Refused(Refusal::Stalled);
        self.change(|queue| queue.fail(stalled, |entry| entry.responder.is_awaited()));
        self.room.notify_waiters();
    }

    pub(crate) fn expire(&self, now: Instant) {
        let is_waiter_due = self.change(|queue| {
            let due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
            if due(queue.next_expiry) {
                queue.fail(SendErrorKind::Expired, |entry| due(entry.expires));
            }
            queue.wake_waiters_at.take_if(|at| *at <= now).is_some()
        });
        if is_waiter_due {
            self.room.notify_waiters();
        }
    }

    pub(crate) fn next_expiry(&self) -> Option<Instant> {
        let queue = self.queue.lock();
        (queue.next_expiry.into_iter().chain(queue.wake_waiters_at)).min()
    }

    pub(crate) fn set_admission(&self, admission: Admission) {
        self.change(|queue| {
            if queue.admission != Admission::ShutDown {
                queue.admission = admission;
            }
        });
    }

    pub(crate) fn set_limits(&self, limits: Limits) {
        self.change(|queue| {
            if let Some(budget) = &limits.budget {
                let refused = SendErrorKind::Refused(Refusal::Cost);
                queue.fail(refused, |entry| budget.check(&entry.cost).is_err());
            }
            queue.limits = limits;
        });
    }

    /// The actor is gone: everything left gets its result.
    pub(crate) fn abandon(&self) {
        let left = self.change(|queue| {
            queue.admission = Admission::ShutDown;
            queue.bytes = 0;
            (
                mem::take(&mut queue.entries),
                mem::take(&mut queue.commands),
            )
        });
        drop(left);
    }

    pub(crate) fn describe(&self, stats: &mut Stats) {
        let queue = self.queue.lock();
        stats.queued_messages = queue.entries.len();
        stats.queued_bytes = queue.bytes;
        if let Some((permits, total)) = &queue.limits.calls {
            stats.pending_calls = total - permits.available_permits();
        }
    }

    #[inline]
    fn receipt(self: &Arc<Self>, queue: &mut Queue) -> (Reply, Receipt) {
        let (sender, receiver) = slots::channel(&mut queue.block, self, queue.next_id);
        (Reply::Receipt(sender), Receipt(receiver))
    }

    /// The receipt of a message that expired before there was room for it.
    fn expired(self: &Arc<Self>, message: Outgoing) -> Receipt {
        let mut queue = self.queue.lock();
        let (reply, receipt) = self.receipt(&mut queue);
        queue.next_id += 1;
        Responder::new(reply, message.payload).fail(SendErrorKind::Expired);
        receipt
    }

    fn wake_waiters_by(&self, at: Instant) {
        let mut queue = self.queue.lock();
        if queue.wake_waiters_at.is_none_or(|later| at < later) {
            queue.wake_waiters_at = Some(at);
            drop(queue);
            self.wake.set();
        }
    }

    /// `reply` runs if there is room. It says where the result goes, and what to return.
    #[inline(always)]
    fn admit<T>(
        &self,
        message: Outgoing,
        expires: Option<Instant>,
        reply: impl FnOnce(&mut Queue) -> Result<(Reply, T), Refusal>,
    ) -> Result<T, Refused> {
        let mut queue = self.queue.lock();
        let len = message.payload.len();
        let checked = queue.check(&message.cost, len, message.keep);
        let (reply, claim) = match checked.and_then(|()| reply(&mut queue)) {
            Ok(ends) => ends,
            Err(reason) => return Err(Refused { reason, message }),
        };
        let id = queue.next_id;
        queue.next_id += 1;
        queue.note(len, expires);
        queue.entries.push_back(Entry {
            id,
            len,
            responder: Responder::new(reply, message.payload),
            cost: message.cost,
            expires,
            keep: message.keep,
        });
        drop(queue);
        self.wake.set();
        Ok(claim)
    }

    /// Runs `change`, and wakes those who wait for room if it may have changed their answer.
    fn change<T>(&self, change: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = self.queue.lock();
        let look = |queue: &Queue| {
            (
                queue.entries.len(),
                queue.admission,
                queue.limits.messages,
                queue.limits.bytes,
            )
        };
        let before = look(&queue);
        let result = change(&mut queue);
        if look(&queue) != before && mem::take(&mut queue.has_waiters) {
            drop(queue);
            self.room.notify_waiters();
        }
        result
    }
}

impl Queue {
    #[inline]
    fn check(&mut self, cost: &Cost, len: usize, keep: bool) -> Result<(), Refusal> {
        match self.admission {
            Admission::Open => {}
            _ if self.limits.is_receive_only => return Err(Refusal::ReceiveOnly),
            Admission::Down if keep => {}
            // A `connect` that the actor has not seen yet may be among the commands.
            Admission::Stopped if keep && !self.commands.is_empty() => {}
            Admission::Down | Admission::Stopped => return Err(Refusal::NotConnected),
            Admission::ShutDown => return Err(Refusal::ShuttingDown),
        }
        if let Some(budget) = &self.limits.budget {
            budget.check(cost).or(Err(Refusal::Cost))?;
        }
        // One message of any size fits an empty queue.
        let fits = self.entries.len() < self.limits.messages
            && (self.entries.is_empty() || self.bytes + len <= self.limits.bytes);
        self.has_waiters |= !fits;
        fits.then_some(()).ok_or(Refusal::QueueFull)
    }

    /// The first id that must wait for a command.
    fn fence(&self) -> u64 {
        self.commands.fence().unwrap_or(u64::MAX)
    }

    /// Counts an entry that is about to join the queue.
    #[inline]
    fn note(&mut self, len: usize, expires: Option<Instant>) {
        self.bytes += len;
        if let Some(expires) = expires {
            self.next_expiry = Some(self.next_expiry.map_or(expires, |at| at.min(expires)));
        }
    }

    fn fail(&mut self, kind: SendErrorKind, fails: impl Fn(&Entry) -> bool) {
        (self.bytes, self.next_expiry) = (0, None);
        for entry in mem::take(&mut self.entries) {
            if fails(&entry) {
                entry.responder.fail(kind);
            } else {
                self.note(entry.len, entry.expires);
                self.entries.push_back(entry);
            }
        }
    }
}
