//! Matches what was sent with what arrived. It has no clock or I/O, so each check can be tested.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use super::{Breach, BreachKind, Percentiles, Receipts, Series, Traffic};
use crate::testkit::Payload;

/// What the client says became of a submission.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::testkit) enum Claim {
    Pending,
    Refused,
    Written,
    NotSent,
    Unknown,
}

/// The messages of one direction, told apart by their content.
#[derive(Clone, Default)]
pub(in crate::testkit) struct Ledger {
    index: HashMap<Payload, usize>,
    items: Vec<Item>,
    /// The message that should arrive next, unless a hole has been announced.
    expected: Option<usize>,
    newest: usize,
    breaches: Vec<Breach>,
}

#[derive(Clone)]
struct Item {
    size: u64,
    claim: Claim,
    sent: Duration,
    arrived: Option<Duration>,
    repeats: u64,
}

impl Ledger {
    /// Enters a message, and returns its place for [`claim`](Self::claim).
    pub(in crate::testkit) fn send(&mut self, payload: Payload, now: Duration) -> usize {
        let (place, size) = (self.items.len(), payload.bytes().len() as u64);
        let known = self.index.insert(payload, place).is_some();
        assert!(
            !known,
            "a run tells messages apart by their content: number them"
        );
        self.items.push(Item {
            size,
            claim: Claim::Pending,
            sent: now,
            arrived: None,
            repeats: 0,
        });
        place
    }

    pub(in crate::testkit) fn claim(&mut self, place: usize, claim: Claim) {
        self.items[place].claim = claim;
    }

    /// The stream has said that messages may be missing here.
    pub(in crate::testkit) fn announce_hole(&mut self) {
        self.expected = None;
    }

    /// A subscriber got a message.
    pub(in crate::testkit) fn deliver(&mut self, payload: &Payload, now: Duration) {
        let Some(place) = self.arrive(payload, now, BreachKind::DeliveredTwice) else {
            return;
        };
        if place < self.newest {
            return self.breach(now, BreachKind::OutOfOrder);
        }
        if self.expected.is_some_and(|expected| place > expected) {
            self.breach(now, BreachKind::SilentLoss);
        }
        (self.newest, self.expected) = (place, Some(place + 1));
    }

    /// The venue got a submission.
    pub(in crate::testkit) fn reach_venue(&mut self, payload: &Payload, now: Duration) {
        if let Some(place) = self.arrive(payload, now, BreachKind::SentTwice)
            && matches!(self.items[place].claim, Claim::Refused | Claim::NotSent)
        {
            self.breach(now, BreachKind::SentThoughDenied);
        }
    }

    /// The connection has stopped, so no result can come any more.
    pub(in crate::testkit) fn demand_results(&mut self) {
        let pending = self
            .items
            .iter()
            .filter(|item| item.claim == Claim::Pending);
        self.breaches.extend(pending.map(|item| Breach {
            at: item.sent,
            kind: BreachKind::NoResult,
        }));
    }

    pub(in crate::testkit) fn breach(&mut self, at: Duration, kind: BreachKind) {
        self.breaches.push(Breach { at, kind });
    }

    pub(in crate::testkit) fn breaches(&self) -> &[Breach] {
        &self.breaches
    }

    pub(in crate::testkit) fn traffic(&self) -> Traffic {
        let sent = self
            .items
            .iter()
            .filter(|item| item.claim != Claim::Refused);
        let received = sent.clone().filter(|item| item.arrived.is_some());
        Traffic {
            sent: sent.clone().count() as u64,
            bytes_sent: sent.clone().map(|item| item.size).sum(),
            received: received.clone().count() as u64,
            bytes_received: received.map(|item| item.size).sum(),
            lost: sent.clone().filter(|item| item.arrived.is_none()).count() as u64,
            duplicated: sent.map(|item| item.repeats).sum(),
            latency: Percentiles::of(self.arrivals().map(|(_, latency)| latency).collect()),
        }
    }

    pub(in crate::testkit) fn receipts(&self) -> Receipts {
        let count = |claim| self.items.iter().filter(|item| item.claim == claim).count() as u64;
        Receipts {
            refused: count(Claim::Refused),
            written: count(Claim::Written),
            not_sent: count(Claim::NotSent),
            unknown: count(Claim::Unknown),
            pending: count(Claim::Pending),
        }
    }

    /// The rate of arrival and the worst latency in each of `steps` whole spans of `step`.
    pub(in crate::testkit) fn series(&self, step: Duration, steps: u32) -> [Series; 2] {
        let mut buckets = BTreeMap::<u32, (u32, Duration)>::new();
        for (at, latency) in self.arrivals() {
            let (count, worst) = buckets
                .entry((at.as_nanos() / step.as_nanos()) as u32)
                .or_default();
            *count += 1;
            *worst = latency.max(*worst);
        }
        let time = |bucket| (step * bucket).as_secs_f64();
        let rate = (0..steps).map(|bucket| {
            let count = buckets.get(&bucket).map_or(0, |(count, _)| *count);
            (time(bucket), f64::from(count) / step.as_secs_f64())
        });
        let worst = buckets
            .iter()
            .map(|(bucket, (_, worst))| (time(*bucket), worst.as_secs_f64() * 1e3));
        [
            Series {
                name: "messages received per second".into(),
                points: rate.collect(),
            },
            Series {
                name: "worst inbound latency (ms)".into(),
                points: worst.collect(),
            },
        ]
    }

    fn arrivals(&self) -> impl Iterator<Item = (Duration, Duration)> {
        self.items
            .iter()
            .filter_map(|item| item.arrived.map(|at| (at, at.saturating_sub(item.sent))))
    }

    /// The place of a known message that has arrived for the first time.
    fn arrive(
        &mut self,
        payload: &Payload,
        now: Duration,
        if_repeated: BreachKind,
    ) -> Option<usize> {
        let place = *self.index.get(payload)?;
        let item = &mut self.items[place];
        if item.arrived.is_some() {
            item.repeats += 1;
            self.breach(now, if_repeated);
            return None;
        }
        item.arrived = Some(now);
        Some(place)
    }
}

#[cfg(test)]
mod tests {
    use super::{BreachKind::*, *};

    fn ledger() -> Ledger {
        let mut ledger = Ledger::default();
        for text in ["a", "b", "c"] {
            ledger.send(text.into(), Duration::ZERO);
        }
        ledger
    }

    fn kinds(ledger: &Ledger) -> Vec<BreachKind> {
        ledger.breaches().iter().map(|breach| breach.kind).collect()
    }

    /// `|` announces a hole.
    fn delivered(stream: &str) -> Vec<BreachKind> {
        let mut ledger = ledger();
        for event in stream.split(' ') {
            match event {
                "|" => ledger.announce_hole(),
                text => ledger.deliver(&text.into(), Duration::ZERO),
            }
        }
        kinds(&ledger)
    }

    #[test]
    fn each_inbound_promise_is_noticed_when_broken() {
        assert_eq!(delivered("a b untracked c"), []);
        assert_eq!(delivered("a | c"), []);
        assert_eq!(delivered("| a c"), [SilentLoss]);
        assert_eq!(delivered("a | a b"), [DeliveredTwice]);
        assert_eq!(delivered("b | a c"), [OutOfOrder]);
    }

    #[test]
    fn each_outbound_promise_is_noticed_when_broken() {
        let mut ledger = ledger();
        ledger.claim(0, Claim::Unknown);
        ledger.claim(1, Claim::NotSent);
        for text in ["a", "a", "b"] {
            ledger.reach_venue(&text.into(), Duration::ZERO);
        }
        ledger.demand_results();
        assert_eq!(kinds(&ledger), [SentTwice, SentThoughDenied, NoResult]);
        let traffic = ledger.traffic();
        assert_eq!(
            (traffic.received, traffic.lost, traffic.duplicated),
            (2, 1, 1)
        );
    }

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let times = Percentiles::of((1..=200).rev().map(Duration::from_secs).collect()).unwrap();
        let seconds = [times.p50, times.p90, times.p99, times.max].map(|time| time.as_secs());
        assert_eq!(seconds, [100, 180, 198, 200]);
    }
}
