//! The tasks that attempts run in. One that has finished waits for the next attempt, which saves a
//! large allocation, a new task and a new timer for each request.

use std::{
    cell::RefCell,
    pin::pin,
    rc::{Rc, Weak},
};

use futures::channel::oneshot;
use tokio::time::sleep_until;

use super::flight::{Flight, fly};

/// Tasks beyond this many end instead of waiting, so that a burst leaves little behind.
const MAX_IDLE: usize = 64;

type Idle = RefCell<Vec<oneshot::Sender<Flight>>>;

/// Dropping it ends the idle tasks, and each of the others after its attempt.
#[derive(Default)]
pub(super) struct Crew(Rc<Idle>);

impl Crew {
    pub(super) fn launch(&self, flight: Flight) {
        let idle = self.0.borrow_mut().pop();
        let untaken = match idle {
            Some(task) => task.send(flight).err(),
            None => Some(flight),
        };
        if let Some(flight) = untaken {
            // Boxed, or the runtime would copy this large future several times.
            actix_rt::spawn(Box::pin(work(flight, Rc::downgrade(&self.0))));
        }
    }
}

async fn work(mut flight: Flight, idle: Weak<Idle>) {
    let mut timer = pin!(sleep_until(flight.job.deadline));
    loop {
        fly(flight, timer.as_mut()).await;
        let Some(next) = enlist(&idle) else { return };
        let Ok(next) = next.await else { return };
        flight = next;
    }
}

fn enlist(idle: &Weak<Idle>) -> Option<oneshot::Receiver<Flight>> {
    let idle = idle.upgrade()?;
    let mut idle = idle.borrow_mut();
    (idle.len() < MAX_IDLE).then(|| {
        let (sender, next) = oneshot::channel();
        idle.push(sender);
        next
    })
}
