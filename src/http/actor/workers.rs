//! The tasks that attempts run in. One that has finished waits for the next attempt, which saves a
//! large allocation, a new task and a new timer for each request.

use std::{
    cell::RefCell,
    collections::VecDeque,
    pin::pin,
    rc::{Rc, Weak},
};

use tokio::{
    sync::Notify,
    time::{Instant, sleep_until},
};

use crate::{
    http::{
        attempt::{exchange::AttemptContext, run},
        send::Job,
    },
    limit::Grant,
};

/// Tasks beyond this many end instead of waiting, so that a burst leaves little behind.
const MAX_IDLE: usize = 64;

/// Dropping it ends the idle tasks, and each of the others after its attempt.
#[derive(Default)]
pub(super) struct Workers(Rc<RefCell<Queue>>);

#[derive(Default)]
struct Queue {
    /// One task is woken for each. Whichever runs first takes the first, which keeps their order
    /// even when an old timer has woken a task early.
    attempts: VecDeque<(Box<Job>, Grant, Rc<AttemptContext>)>,
    idle: Vec<Weak<Notify>>,
}

impl Workers {
    pub(super) fn launch(&self, job: Box<Job>, grant: Grant, context: Rc<AttemptContext>) {
        let mut queue = self.0.borrow_mut();
        queue.attempts.push_back((job, grant, context));
        if queue.call().is_none() {
            // Boxed, or the runtime would copy this large future several times.
            actix_rt::spawn(Box::pin(work(Rc::downgrade(&self.0))));
        }
    }
}

/// Holds the queue weakly while it waits, so that it ends when `Workers` is dropped.
async fn work(queue: Weak<RefCell<Queue>>) -> Option<()> {
    let mut timer = pin!(sleep_until(Instant::now()));
    let idle = Rc::new(Notify::new());
    loop {
        let (job, grant, context) = queue.upgrade()?.borrow_mut().attempts.pop_front()?;
        run(job, grant, context, timer.as_mut()).await;
        queue.upgrade()?.borrow_mut().add_idle(&idle)?;
        idle.notified().await;
    }
}

impl Queue {
    fn add_idle(&mut self, idle: &Rc<Notify>) -> Option<()> {
        (self.idle.len() < MAX_IDLE).then(|| self.idle.push(Rc::downgrade(idle)))
    }

    /// Wakes the task that has waited least, if there is one.
    fn call(&mut self) -> Option<()> {
        self.idle.pop()?.upgrade().map(|idle| idle.notify_one())
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        while !self.idle.is_empty() {
            self.call();
        }
    }
}
