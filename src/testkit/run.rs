//! Watches both ends of one connection, to say what a stretch of faults did to it.

use std::{
    cell::RefCell,
    fmt,
    rc::{Rc, Weak},
    time::Duration,
};

use futures::{FutureExt, StreamExt};
use tokio::{
    task::{spawn_local, unconstrained},
    time::Instant,
};

use super::{
    BreachKind, Payload, Report, Seen, Series, Span, Venue,
    report::{Claim, Ledger},
    simulate,
};
use crate::ws::{Connection, Event, Events, Outgoing, Receipt, Refusal};

/// Measures one connection to a [`Venue`], and checks it against the venue's record.
///
/// It follows the messages that go through [`publish`](Self::publish) and
/// [`submit`](Self::submit), and ignores all others. It tells them apart by their content, so
/// number them. Clones share it.
#[derive(Clone)]
pub struct Run(Rc<Watch>);

impl Run {
    /// Starts the clock, and subscribes to `connection`.
    pub fn start(venue: &Venue, connection: &Connection) -> Self {
        let watch = Rc::new(Watch {
            venue: venue.clone(),
            connection: connection.detached(),
            start: Instant::now(),
            notes: RefCell::default(),
        });
        spawn_local(follow(connection.events(), Rc::downgrade(&watch)));
        Self(watch)
    }

    /// Has the venue broadcast a message. With no session open it is lost, as on a real feed.
    ///
    /// # Panics
    ///
    /// If the same message was published before.
    pub fn publish(&self, message: impl Into<Payload>) {
        let message = message.into();
        self.0
            .notes
            .borrow_mut()
            .inbound
            .send(message.clone(), self.0.now());
        self.0.sample_queue(&mut self.0.notes.borrow_mut());
        self.0.venue.broadcast(message);
    }

    /// Submits a message on the connection, and keeps its receipt for the report.
    ///
    /// # Panics
    ///
    /// If the same message was submitted before.
    pub fn submit(&self, message: impl Into<Outgoing>) -> Result<(), Refusal> {
        let message = message.into();
        let payload = Payload::copy(message.payload().text(), message.payload().bytes());
        let notes = &mut *self.0.notes.borrow_mut();
        notes.collect_receipts();
        let place = notes.outbound.send(payload, self.0.now());
        let admission = self
            .0
            .connection
            .submit(message)
            .map(|receipt| notes.receipts.push((place, receipt)));
        self.0.sample_queue(notes);
        admission.map_err(|refused| {
            notes.outbound.claim(place, Claim::Refused);
            refused.reason()
        })
    }

    /// Adds a point to a series of your own, such as a position. Each series gets its own panel.
    pub fn note(&self, series: &str, value: f64) {
        let point = (self.0.now().as_secs_f64(), value);
        let all = &mut self.0.notes.borrow_mut().series;
        match all.iter_mut().find(|known| known.name == series) {
            Some(known) => known.points.push(point),
            None => all.push(Series {
                name: series.into(),
                points: vec![point],
            }),
        }
    }

    /// The run so far. What is still on its way counts as lost, so let the traffic drain first.
    pub fn report(&self) -> Report {
        let (watch, now) = (&*self.0, self.0.now());
        let notes = &mut *watch.notes.borrow_mut();
        notes.collect_receipts();
        watch.sample_queue(notes);
        let outbound = watch.check_against_venue(notes);

        let mut breaches = [notes.inbound.breaches(), outbound.breaches()].concat();
        breaches.sort_by_key(|breach| breach.at);
        let mut uptime = notes.uptime.clone();
        uptime.extend(notes.up_since.map(|since| span("connected", since, now)));
        let marks = watch
            .venue
            .marks()
            .into_iter()
            .filter(|mark| mark.end >= watch.start);
        let faults = marks.map(|mark| {
            span(
                &mark.label,
                mark.start - watch.start,
                now.min(mark.end - watch.start),
            )
        });

        let step = Duration::from_secs(now.as_secs() / MOST_POINTS + 1);
        let steps = (now.as_secs() / step.as_secs()) as u32;
        let mut series = Vec::from(notes.inbound.series(step, steps));
        series.push(notes.queue_series(step, steps));
        series.extend(notes.series.iter().cloned());

        Report {
            seed: simulate::seed(),
            duration: now,
            connected: uptime.iter().map(|span| span.lasting).sum(),
            recoveries: notes.recoveries.clone(),
            inbound: notes.inbound.traffic(),
            outbound: outbound.traffic(),
            receipts: outbound.receipts(),
            deepest_queue: notes
                .queue
                .iter()
                .map(|&(_, depth)| depth)
                .max()
                .unwrap_or(0),
            faults: faults.collect(),
            series,
            breaches,
            uptime,
        }
    }
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run")
            .field("elapsed", &self.0.now())
            .finish_non_exhaustive()
    }
}

/// About as many as the chart is wide.
const MOST_POINTS: u64 = 1000;

struct Watch {
    venue: Venue,
    connection: Connection,
    start: Instant,
    notes: RefCell<Notes>,
}

#[derive(Default)]
struct Notes {
    inbound: Ledger,
    outbound: Ledger,
    /// Those still without a result, each with its place in `outbound`.
    receipts: Vec<(usize, Receipt)>,
    up_since: Option<Duration>,
    down_since: Option<Duration>,
    uptime: Vec<Span>,
    recoveries: Vec<Span>,
    /// Each change that was seen in the depth of the send queue.
    queue: Vec<(Duration, usize)>,
    series: Vec<Series>,
    connection_gone: bool,
}

async fn follow(mut events: Events, watch: Weak<Watch>) {
    loop {
        let event = events.next().await;
        let Some(watch) = watch.upgrade() else { return };
        match event {
            Some(event) => watch.observe(&event),
            None => return watch.notes.borrow_mut().connection_gone = true,
        }
    }
}

impl Watch {
    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn observe(&self, event: &Event) {
        let (notes, now) = (&mut *self.notes.borrow_mut(), self.now());
        if event.marks_hole() {
            notes.inbound.announce_hole();
        }
        match event {
            Event::Message(message) => notes
                .inbound
                .deliver(&Payload::copy(message.text(), message.bytes()), now),
            Event::Ready(_) => {
                notes.up_since.get_or_insert(now);
                let recovery = notes
                    .down_since
                    .take()
                    .map(|since| span("reconnecting", since, now));
                notes.recoveries.extend(recovery);
            }
            Event::Closed(_) => {
                if let Some(since) = notes.up_since.take() {
                    notes.uptime.push(span("connected", since, now));
                    notes.down_since = Some(now);
                }
            }
            // Time spent stopped is the user's choice, not a recovery.
            Event::Stopped(_) => notes.down_since = None,
            _ => {}
        }
        self.sample_queue(notes);
    }

    fn sample_queue(&self, notes: &mut Notes) {
        let (now, depth) = (self.now(), self.connection.stats().queued_messages);
        if notes
            .queue
            .last()
            .is_none_or(|&(_, before)| before != depth)
        {
            notes.queue.push((now, depth));
        }
    }

    fn check_against_venue(&self, notes: &Notes) -> Ledger {
        let mut outbound = notes.outbound.clone();
        for entry in self.venue.record().entries() {
            let Some(at) = entry.at().checked_duration_since(self.start) else {
                continue;
            };
            match entry.seen() {
                Seen::Message(payload) => outbound.reach_venue(payload, at),
                Seen::OverLimit(_) => outbound.breach(at, BreachKind::OverLimit),
                Seen::Invalid(_) => outbound.breach(at, BreachKind::Invalid),
                _ => {}
            }
        }
        if notes.connection_gone {
            outbound.demand_results();
        }
        outbound
    }
}

impl Notes {
    fn queue_series(&self, step: Duration, steps: u32) -> Series {
        let (mut changes, mut depth) = (self.queue.iter().peekable(), 0);
        let points = (0..steps).map(|bucket| {
            let mut deepest = depth;
            while let Some(&(_, changed)) = changes.next_if(|(at, _)| *at < step * (bucket + 1)) {
                (depth, deepest) = (changed, deepest.max(changed));
            }
            ((step * bucket).as_secs_f64(), deepest as f64)
        });
        Series {
            name: "deepest send queue (messages)".into(),
            points: points.collect(),
        }
    }

    fn collect_receipts(&mut self) {
        self.receipts.retain_mut(|(place, receipt)| {
            // Out of tokio's budget, a finished receipt would look pending.
            let claim = match unconstrained(receipt).now_or_never() {
                None => return true,
                Some(Ok(())) => Claim::Written,
                Some(Err(error)) if error.may_have_been_sent() => Claim::Unknown,
                Some(Err(_)) => Claim::NotSent,
            };
            self.outbound.claim(*place, claim);
            false
        });
    }
}

fn span(label: &str, at: Duration, end: Duration) -> Span {
    Span {
        label: label.into(),
        at,
        lasting: end.saturating_sub(at),
    }
}
