//! Checks each topic's sequence, and merges the two sockets of a rotation into one stream.
//!
//! During a rotation both sockets feed the same check, so whichever is ahead delivers and the
//! other's copy is a duplicate. The standby is trusted on a topic only once it is known to
//! continue from what was delivered; until then its messages are held. If it fails, nothing is
//! lost, because the old socket never stopped.

mod marks;
mod overlap;

use std::{collections::HashMap, mem, sync::Arc};

use foldhash::fast::RandomState;
use overlap::{Held, Overlap};
use tokio::time::Instant;

use super::{Protocol, Sequence, SequenceScope, TopicEvent, TopicEventKind, track::TopicSequence};
use crate::ws::{Error, ErrorKind, message::Part};

/// The memory for topic names, which the server chooses, and for a standby's held messages.
const MAX_NAME_BYTES: usize = 64 << 20;
const MAX_HELD_BYTES: usize = 32 << 20;

/// Takes what comes out, in order.
pub(crate) trait Sink {
    fn message(&mut self, part: &Part<'_>, topic: Option<&Arc<str>>, sequence: Option<u64>);
    fn event(&mut self, event: TopicEvent);
    /// A hole that has no topic, for subscribers to everything and to the topics that it `concerns`.
    fn hole(&mut self, kind: TopicEventKind, concerns: &dyn Fn(&str) -> bool);
    /// A gap that no rejoin would mend, as the numbers have started over.
    fn restart(&mut self, gap: TopicEvent);
    fn duplicate(&mut self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Current,
    Standby { ready: bool },
    Retired,
}

#[derive(Debug, Default)]
pub(crate) struct Tracker {
    scope: SequenceScope,
    tracks: Vec<TopicSequence>,
    /// The server chooses the names, so the seed is random.
    by_name: HashMap<Arc<str>, usize, RandomState>,
    untitled: Option<usize>,
    /// The track that was found last. A topic's messages often come in a row.
    latest: usize,
    /// Tracks of topics that were left, to use again.
    vacant: Vec<usize>,
    name_bytes: usize,
    overlap: Option<Overlap>,
    /// Topics whose subscribers await a snapshot that only a rejoin will bring.
    pub(crate) to_rejoin: Vec<Arc<str>>,
}

impl Tracker {
    /// A socket opens with no other to continue from.
    pub(crate) fn handle_fresh_start(&mut self, scope: SequenceScope, is_new_config: bool) {
        if scope != SequenceScope::Resumed || is_new_config {
            *self = Self::default();
        }
        (self.scope, self.overlap) = (scope, None);
        self.tracks.iter_mut().for_each(TopicSequence::handle_hole);
    }

    /// A topic was left, so the hole until it is joined again is no gap.
    pub(crate) fn handle_left(&mut self, topic: &str) {
        let Some(at) = self.by_name.remove(topic) else {
            return;
        };
        self.name_bytes -= name_weight(topic);
        self.tracks[at] = TopicSequence::default();
        self.vacant.push(at);
        if let Some(overlap) = &mut self.overlap {
            overlap.discard(at);
            overlap.handovers.remove(&at);
        }
    }

    /// A socket has left `topic` and joined it again.
    pub(crate) fn handle_rejoined(&mut self, topic: &str, until: Instant) -> Result<(), Error> {
        let at = self.find(Some(topic))?;
        let known = &mut self.tracks[at].rejoined_until;
        *known = Some(until).max(*known);
        Ok(())
    }

    /// The protocol could not say which topic a message is for.
    pub(crate) fn handle_unreadable(&mut self, source: Source, sink: &mut impl Sink) {
        if let (Source::Standby { .. }, Some(overlap)) = (source, &mut self.overlap) {
            let latest = overlap
                .handovers
                .values_mut()
                .filter_map(|it| it.held.back_mut());
            latest.for_each(|held| held.precedes_hole = true);
        }
        let is_linked = |topic: &str| {
            self.by_name
                .get(topic)
                .is_some_and(|&at| self.tracks[at].is_linked())
        };
        sink.hole(TopicEventKind::Unreadable, &|topic| !is_linked(topic));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_name.is_empty() && self.untitled.is_none()
    }

    /// Marks a cutover for the topics that have no sequence state, and for messages on none.
    pub(crate) fn mark_untracked(&self, sink: &mut impl Sink) {
        sink.hole(TopicEventKind::Unproven, &|topic| {
            !self.by_name.contains_key(topic)
        });
    }

    /// Subscribers were told that the topic went quiet.
    pub(crate) fn handle_quiet(&mut self, topic: &str) {
        if let Some(&at) = self.by_name.get(topic) {
            self.tracks[at].handle_hole();
        }
    }

    pub(crate) fn handle_standby_opened(&mut self) {
        self.overlap = Some(Overlap {
            unsettled: (0..self.tracks.len()).collect(),
            ..Overlap::default()
        });
    }

    /// `now` is on the reading clock.
    #[inline(always)]
    pub(crate) fn handle_data(
        &mut self,
        source: Source,
        (message, topic, sequence): (&Part<'_>, Option<&str>, Option<Sequence>),
        now: Instant,
        rule: &dyn Protocol,
        sink: &mut impl Sink,
    ) -> Result<(), Error> {
        let at = self.find_for(source, topic, sink)?;
        let track = &mut self.tracks[at];
        if source != Source::Current || self.overlap.is_some() || track.may_start_over() {
            return self.merge(source, (message, at, sequence), now, rule, sink);
        }
        track.check(message, sequence, rule, sink);
        Ok(())
    }

    /// Takes a message of track `at` in a rotation, or where its numbers may start over.
    #[inline(never)]
    fn merge(
        &mut self,
        source: Source,
        (message, at, sequence): (&Part<'_>, usize, Option<Sequence>),
        now: Instant,
        rule: &dyn Protocol,
        sink: &mut impl Sink,
    ) -> Result<(), Error> {
        let track = &mut self.tracks[at];
        // A protocol whose snapshots have no number may give them 0, which would always look old.
        let is_unnumbered = matches!(source, Source::Standby { .. }) && track.last.is_some();
        let sequence = sequence.filter(|&it| !(is_unnumbered && it == Sequence::snapshot(0)));
        let comparable = sequence.filter(|_| self.scope != SequenceScope::Socket);
        let restart = sequence.filter(|&next| {
            track.take_restart(message)
                || (source != Source::Retired && track.is_renumbered(message, next, now, rule))
        });
        let check = |track: &mut TopicSequence, sink: &mut _| match source {
            Source::Retired => {
                if let Some(next) = sequence.filter(|_| comparable.is_none()) {
                    track.check_own_numbers(message, next, rule, sink);
                }
                track.check_retired(message, comparable, rule, sink);
            }
            _ => {
                if let Some(next) = restart {
                    track.start_over(next, rule, sink);
                }
                track.check(message, sequence, rule, sink);
            }
        };
        let Some(overlap) = &mut self.overlap else {
            check(track, sink);
            return Ok(());
        };
        let handover = overlap.handovers.entry(at).or_default();
        let ready = match source {
            Source::Standby { ready } => {
                (track.contested, handover.has_messages) = (true, true);
                let (message, restarts) = (message.detach(), restart.is_some());
                overlap.held_bytes += message.batch().weight();
                handover.held.push_back(Held {
                    message,
                    sequence,
                    restarts,
                    precedes_hole: false,
                    ends_subscription: false,
                });
                ready
            }
            _ if handover.is_exclusive || (comparable.is_none() && handover.switched) => {
                return Ok(());
            }
            _ => {
                if comparable.is_some() && (track.last.is_none() || restart.is_some()) {
                    handover.proven = false;
                    overlap.unsettled.insert(at);
                }
                check(track, sink);
                false
            }
        };
        overlap.release(at, track, (self.scope, ready), rule, sink);
        match overlap.held_bytes > MAX_HELD_BYTES {
            true => Err(Error::new(
                ErrorKind::TooLarge,
                "the old socket lags too far",
            )),
            false => Ok(()),
        }
    }

    /// Topics with no sequence move to the standby now.
    pub(crate) fn handle_standby_ready(&mut self, rule: &dyn Protocol, sink: &mut impl Sink) {
        if let Some(overlap) = &mut self.overlap {
            for at in overlap.handovers.keys().copied().collect::<Vec<_>>() {
                overlap.release(at, &mut self.tracks[at], (self.scope, true), rule, sink);
            }
        }
    }

    /// Whether waiting longer could prove nothing more.
    pub(crate) fn is_caught_up(&mut self) -> bool {
        let Some(overlap) = &mut self.overlap else {
            return true;
        };
        while let Some(&at) = overlap.unsettled.last() {
            let needs_proof = self.tracks[at].last.is_some() && self.scope != SequenceScope::Socket;
            let settled = overlap.handovers.get(&at).map_or(!needs_proof, |handover| {
                handover.held.is_empty() && (handover.proven || !needs_proof)
            });
            if !settled {
                return false;
            }
            overlap.unsettled.pop_last();
        }
        true
    }

    /// The standby is the only source now. What it holds is delivered, with any gap marked.
    /// `joined` names its topics: one that has carried nothing yet is unproven too.
    /// `after_close` says that subscribers were told of the old socket's end.
    pub(crate) fn handle_cutover<'a>(
        &mut self,
        joined: impl Iterator<Item = &'a str>,
        after_close: bool,
        rule: &dyn Protocol,
        sink: &mut impl Sink,
    ) {
        joined.for_each(|topic| _ = self.find(Some(topic)));
        let Some(mut overlap) = self.overlap.take() else {
            return;
        };
        for (at, track) in self.tracks.iter_mut().enumerate() {
            let handover = overlap.handovers.remove(&at).unwrap_or_default();
            (track.contested, track.spans_cutover) = (!track.awaits_snapshot, true);
            if after_close {
                track.handle_hole();
            }
            // A linked topic needs no mark: its next message shows whether anything is missing.
            let unproven = track.unsequenced
                || match track.last {
                    None => track.name.is_some() || self.untitled == Some(at),
                    Some(_) if self.scope == SequenceScope::Socket => true,
                    Some(last) => last.previous().is_none() && !handover.proven,
                };
            if unproven && !handover.switched {
                track.mark_unproven(self.scope, sink);
            }
            for held in handover.held {
                held.deliver(track, rule, sink);
            }
            // The standby's own snapshot may have been dropped as a duplicate.
            self.to_rejoin
                .extend(track.missing_snapshot().filter(|_| handover.has_messages));
        }
    }

    /// The standby is gone, and topics that had moved to it move back.
    pub(crate) fn handle_standby_lost(&mut self, sink: &mut impl Sink) {
        for (at, handover) in self.overlap.take().into_iter().flat_map(|it| it.handovers) {
            if handover.switched {
                self.tracks[at].mark_unproven(self.scope, sink);
            }
            if handover.switched || handover.was_marked {
                self.to_rejoin.extend(self.tracks[at].missing_snapshot());
            }
        }
    }

    /// A failure forgets every track, which only the working socket's `Closed` would mark.
    #[inline(always)]
    fn find_for(
        &mut self,
        source: Source,
        topic: Option<&str>,
        sink: &mut impl Sink,
    ) -> Result<usize, Error> {
        if let Some(at) = self.look_up(topic) {
            return Ok(at);
        }
        self.add(topic).inspect_err(|_| {
            if source != Source::Current {
                self.mark_untracked(sink);
            }
        })
    }

    fn find(&mut self, topic: Option<&str>) -> Result<usize, Error> {
        self.look_up(topic).map_or_else(|| self.add(topic), Ok)
    }

    #[inline(always)]
    fn look_up(&mut self, topic: Option<&str>) -> Option<usize> {
        let Some(topic) = topic else {
            return self.untitled;
        };
        let latest = self.tracks.get(self.latest);
        if latest.and_then(|it| it.name.as_deref()) != Some(topic) {
            self.latest = *self.by_name.get(topic)?;
        }
        Some(self.latest)
    }

    #[cold]
    fn add(&mut self, topic: Option<&str>) -> Result<usize, Error> {
        let name_bytes = self.name_bytes + topic.map_or(0, name_weight);
        if name_bytes > MAX_NAME_BYTES {
            // Or a venue whose checks outlive the socket would fail every later one too.
            (self.tracks, self.by_name, self.vacant) = Default::default();
            (self.untitled, self.name_bytes, self.overlap) = (None, 0, None);
            return Err(Error::new(ErrorKind::TooLarge, "too many topics"));
        }
        self.name_bytes = name_bytes;
        let at = self.vacant.pop().unwrap_or(self.tracks.len());
        if at == self.tracks.len() {
            self.tracks.push(TopicSequence::default());
        }
        self.tracks[at].name = topic.map(Arc::from);
        match self.tracks[at].name.clone() {
            Some(name) => _ = self.by_name.insert(name, at),
            None => self.untitled = Some(at),
        }
        Ok(at)
    }
}

fn name_weight(topic: &str) -> usize {
    topic.len() + mem::size_of::<TopicSequence>() + 64
}
