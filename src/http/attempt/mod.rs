//! Runs one attempt, and ends it early at a deadline, a cancellation or a panic.

pub(super) mod exchange;
mod retry;
mod transfer;

use std::{
    cell::Cell,
    future::poll_fn,
    pin::{Pin, pin},
    rc::Rc,
    task::Poll,
    time::Duration,
};

use tokio::time::{Instant, Sleep};

use self::{
    exchange::{AttemptContext, Deadline, Ending, Exchange, Progress},
    retry::Conclusion,
    transfer::Transfer,
};
use super::{
    Config, ErrorKind,
    error::Failure,
    machine::Signal,
    send::{Command, Job},
};
use crate::{
    limit::{Grant, after},
    supervise::guarded,
};

/// Ends by handing the job back to the actor. `timer` may be set to anything, or have elapsed.
pub(super) async fn run(
    mut job: Box<Job>,
    grant: Grant,
    context: Rc<AttemptContext>,
    timer: Pin<&mut Sleep>,
) {
    let started = Instant::now();
    job.attempts = job.attempts.saturating_add(u32::from(!job.redirected));
    let mut progress = Progress::default();
    let config = &context.config;
    let transfer = (job.upload()).map(|upload| Transfer::new(&job, config, upload));
    let ending = {
        let (job, transfer) = (&*job, transfer.as_deref());
        let deadline = &Cell::new(Some(deadline(job, config, started, Duration::ZERO)));
        let exchange = Exchange {
            job,
            context: &context,
            started,
            deadline,
            transfer,
            progress: &mut progress,
        };
        let attempt = pin!(exchange.run(grant));
        until_interrupted(attempt, job, started, deadline, transfer, timer).await
    };
    let uploaded = transfer.map(|transfer| {
        let uploaded = (transfer.sent(), transfer.stall(), transfer.duration());
        // This drops the user's stream. The attempt has its ending already, which a panic leaves.
        if let Err(panic) = guarded(|| drop(transfer)) {
            job.shared.inbox.push(Command::HookPanicked(panic));
        }
        uploaded
    });
    if let Some((sent, stall, sending)) = uploaded {
        (progress.bytes_sent, progress.stall) = (sent, stall);
        job.deadline = extended(job.deadline, job.request.timeout, sending);
    }
    let mut conclusion = Conclusion {
        job: &mut job,
        context: &context,
        progress,
        started,
        now: Instant::now(),
    };
    // The actor must get the job back even after a panic, or it would count as in flight for ever.
    let (signal, again) = guarded(|| conclusion.conclude(ending)).unwrap_or_else(|panic| {
        let error = job.error(job.hook_panicked(panic), None);
        job.result.get_or_insert(Err(error));
        (Signal::Silent, None)
    });
    let inbox = job.shared.inbox.clone();
    inbox.push(Command::AttemptEnded { job, signal, again });
}

async fn until_interrupted(
    mut attempt: Pin<&mut impl Future<Output = Result<Ending, Failure>>>,
    job: &Job,
    started: Instant,
    deadline: &Deadline,
    transfer: Option<&Transfer<'_>>,
    mut timer: Pin<&mut Sleep>,
) -> Result<Ending, Failure> {
    poll_fn(|cx| {
        let _entered = job.span.enter();
        // The attempt goes first, so that a reply that has arrived is not thrown away. It checks
        // for itself, before it writes, that it is neither late nor cancelled.
        match guarded(|| attempt.as_mut().poll(cx)) {
            Ok(Poll::Pending) => {}
            Ok(ended) => return ended,
            Err(panic) => return Poll::Ready(Err(job.hook_panicked(panic))),
        }
        if let Poll::Ready(why) = job.cancel.poll_interrupted(cx) {
            return Poll::Ready(Err(Failure::new(why)));
        }
        let mut due = deadline.get();
        if let Some(transfer) = transfer {
            guarded(|| transfer.advance(cx)).map_err(|panic| job.hook_panicked(panic))??;
            due = due.map(|usual| transfer.deadline(started, usual));
        }
        let Some((at, kind)) = due else {
            return Poll::Pending;
        };
        if timer.deadline() != at {
            timer.as_mut().reset(at);
        }
        // A busy attempt uses up the task's budget, and a timer that is polled then stays pending.
        match timer.as_mut().poll(cx).is_ready() || timer.is_elapsed() {
            true => Poll::Ready(Err(match transfer.and_then(Transfer::stall) {
                Some(stall) if kind == ErrorKind::IdleTimeout => Failure::caused_by(kind, stall),
                _ => Failure::new(kind),
            })),
            false => Poll::Pending,
        }
    })
    .await
}

/// When an attempt must end, and with what, if it has spent `sending` on an upload.
fn deadline(
    job: &Job,
    config: &Config,
    started: Instant,
    sending: Duration,
) -> (Instant, ErrorKind) {
    let whole = extended(job.deadline, job.request.timeout, sending);
    let attempt = after(started, attempt_timeout(job, config));
    match extended(attempt, job.request.attempt_timeout, sending) {
        at if at < whole => (at, ErrorKind::AttemptTimeout),
        _ => (whole, ErrorKind::TimedOut),
    }
}

/// A host's timeouts know nothing of an upload's size, so they wait for it. A request's `own` hold.
fn extended(deadline: Instant, own: Option<Duration>, sending: Duration) -> Instant {
    match own.is_some() || sending.is_zero() {
        true => deadline,
        false => after(deadline, sending),
    }
}

fn attempt_timeout(job: &Job, config: &Config) -> Duration {
    (job.request.attempt_timeout).unwrap_or(config.attempt_timeout)
}

fn idle_timeout(job: &Job, config: &Config) -> Duration {
    job.request.idle_timeout.unwrap_or(config.idle_timeout)
}
