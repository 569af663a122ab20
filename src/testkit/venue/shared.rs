//! What the links of one venue share with its handles: the record, the limits and the faults.

use std::{collections::BTreeMap, panic::AssertUnwindSafe, time::Duration};

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, watch},
    task::AbortHandle,
    time::Instant,
};

use super::{Command, Hold, Metered, line::ResetFlag, meter::Meter};
use crate::{
    Panic,
    testkit::{Entry, Fault, Record, Seen, simulate::from_now},
};

pub(super) struct Shared {
    pub(super) record: watch::Sender<Record>,
    pub(super) patience: Duration,
    pub(super) recording: bool,
    state: Mutex<State>,
}

struct State {
    links: BTreeMap<u64, Link>,
    scripts: Vec<AbortHandle>,
    /// Each with the time at which it ends.
    faults: Vec<(Fault, Instant)>,
    meters: Vec<Meter>,
    counts: [u64; 4],
    rng: fastrand::Rng,
    script_panic: Option<Panic>,
}

struct Link {
    task: AbortHandle,
    reset: ResetFlag,
    session: Option<mpsc::UnboundedSender<Command>>,
}

/// The things that a venue numbers from 1.
pub(super) enum Count {
    Links,
    Upgrades,
    Requests,
    Sessions,
}

impl Shared {
    pub(super) fn new(meters: Vec<Meter>, patience: Duration, recording: bool) -> Self {
        let state = State {
            links: BTreeMap::new(),
            scripts: Vec::new(),
            faults: Vec::new(),
            meters,
            counts: [0; 4],
            rng: fastrand::Rng::new(),
            script_panic: None,
        };
        Self {
            record: watch::Sender::default(),
            patience,
            recording,
            state: Mutex::new(state),
        }
    }

    pub(super) fn next(&self, count: Count) -> u64 {
        let count = &mut self.state.lock().counts[count as usize];
        *count += 1;
        *count
    }

    pub(super) fn note(&self, link: u64, seen: Seen) {
        if self.recording || matches!(seen, Seen::OverLimit(_) | Seen::Invalid(_)) {
            let at = Instant::now();
            self.record
                .send_modify(|record| record.entries.push(Entry { at, link, seen }));
        }
    }

    /// Numbers and records a new link, and says whether the venue can be reached.
    pub(super) fn attempt(&self) -> (u64, bool) {
        let link = self.next(Count::Links);
        self.note(link, Seen::Attempt);
        (link, self.remaining(Fault::Unreachable).is_none())
    }

    pub(super) fn add_link(&self, link: u64, task: AbortHandle, reset: ResetFlag) {
        let entry = Link {
            task,
            reset,
            session: None,
        };
        self.state.lock().links.insert(link, entry);
    }

    pub(super) fn add_session(&self, link: u64, commands: mpsc::UnboundedSender<Command>) {
        if let Some(link) = self.state.lock().links.get_mut(&link) {
            link.session = Some(commands);
        }
    }

    pub(super) fn add_script(&self, task: AbortHandle) {
        let scripts = &mut self.state.lock().scripts;
        scripts.retain(|script| !script.is_finished());
        scripts.push(task);
    }

    pub(super) fn stop(&self) {
        self.reset_links();
        let scripts = std::mem::take(&mut self.state.lock().scripts);
        scripts.iter().for_each(AbortHandle::abort);
    }

    pub(super) fn remove_link(&self, link: u64) {
        self.state.lock().links.remove(&link);
        self.note(link, Seen::Ended);
    }

    pub(super) fn open_links(&self) -> usize {
        self.state.lock().links.len()
    }

    fn reset_links(&self) {
        let links = std::mem::take(&mut self.state.lock().links);
        for link in links.values() {
            link.reset.raise();
            link.task.abort();
        }
    }

    pub(super) fn tell_sessions(&self, command: impl Fn() -> Command) -> usize {
        let state = self.state.lock();
        let sessions = state
            .links
            .values()
            .filter_map(|link| link.session.as_ref());
        sessions
            .filter(|session| session.send(command()).is_ok())
            .count()
    }

    /// Charges every limit on one of `kinds`. The error is the time until there is room.
    pub(super) fn charge(&self, link: u64, kinds: &[Metered], weight: u32) -> Result<(), Duration> {
        let excess = {
            let meters = &mut self.state.lock().meters;
            let mut meters = meters
                .iter_mut()
                .filter(|meter| kinds.contains(&meter.what));
            meters.find_map(|meter| Some((meter.what, meter.charge(link, weight).err()?)))
        };
        let Some((what, wait)) = excess else {
            return Ok(());
        };
        self.note(link, Seen::OverLimit(what));
        Err(wait)
    }

    pub(super) fn inject(&self, fault: Fault, lasting: Duration) {
        let end = from_now(lasting);
        match fault {
            Fault::Reset => self.reset_links(),
            Fault::Mute => _ = self.tell_sessions(|| Command::Mute(Hold::Until(end))),
            Fault::StallReads => _ = self.tell_sessions(|| Command::Stall(Hold::Until(end))),
            _ => self.state.lock().faults.push((fault, end)),
        }
    }

    pub(super) fn heal(&self) {
        self.state.lock().faults.clear();
        self.tell_sessions(|| Command::Mute(Hold::Off));
        self.tell_sessions(|| Command::Stall(Hold::Off));
    }

    /// The faults in force, oldest first, each with the time that it has left.
    pub(super) fn faults(&self) -> Vec<(Fault, Duration)> {
        let faults = &mut self.state.lock().faults;
        let now = Instant::now();
        faults.retain(|(_, end)| *end > now);
        faults
            .iter()
            .map(|&(fault, end)| (fault, end - now))
            .collect()
    }

    pub(super) fn remaining(&self, wanted: Fault) -> Option<Duration> {
        let faults = self.faults().into_iter();
        faults
            .filter_map(|(fault, left)| (fault == wanted).then_some(left))
            .max()
    }

    /// How long the next frame or reply is held back.
    pub(super) fn delay(&self) -> Duration {
        let delays = self.faults().into_iter().map(|(fault, _)| match fault {
            Fault::Delay(delay) => delay,
            Fault::Jitter(most) => {
                let most = u64::try_from(most.as_micros()).unwrap_or(u64::MAX);
                Duration::from_micros(self.state.lock().rng.u64(..=most))
            }
            _ => Duration::ZERO,
        });
        delays.fold(Duration::ZERO, Duration::saturating_add)
    }

    pub(super) fn random_size(&self, most: usize) -> usize {
        self.state.lock().rng.usize(1..=most.max(1))
    }

    /// Runs a user's script, keeping its panic for the test: a task would swallow it.
    pub(super) async fn guard(&self, script: impl Future) {
        if let Err(payload) = AssertUnwindSafe(script).catch_unwind().await {
            self.state
                .lock()
                .script_panic
                .get_or_insert(Panic::new(&*payload));
        }
    }

    pub(super) fn raise_script_panic(&self) {
        let caught = self.state.lock().script_panic.take();
        if let Some(caught) = caught {
            panic!("a script of the venue {caught}");
        }
    }
}
