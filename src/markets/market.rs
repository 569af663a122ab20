//! One topic: what is known of it, and who is told.

use std::{sync::Arc, time::SystemTime};

use futures::future::AbortHandle;
use tokio::time::Instant;

use super::{
    Book, Cause, Channel, Event, Notice, Quote, Update,
    book::Top,
    event::Doubt,
    machine::{Entry, Machine, Tape},
    name::Name,
    queue::Queue,
    update::Content,
};
use crate::ws::TopicEventKind;

#[derive(Debug)]
pub(super) struct Market {
    /// As the first subscriber spelled it.
    pub(super) symbol: Arc<str>,
    pub(super) state: State,
    /// The part of a socket that it takes.
    pub(super) share: u64,
    pub(super) is_joined: bool,
    /// Ends the request for a snapshot that is under way.
    pub(super) fetch: Option<AbortHandle>,
    readers: Vec<Reader>,
}

#[derive(Debug)]
pub(super) enum State {
    Book(Box<Machine>),
    Trades(Box<Tape>),
}

/// A subscriber, as the market sees it.
#[derive(Debug)]
pub(super) struct Reader {
    name: Name,
    channel: Channel,
    levels: usize,
    queue: Arc<Queue>,
    told: Told,
}

#[derive(Debug)]
enum Told {
    Nothing,
    Top(Top),
    Stale(Cause),
}

impl Market {
    pub(super) fn new(symbol: Arc<str>, state: State, share: u64) -> Self {
        Self {
            symbol,
            state,
            share,
            is_joined: false,
            fetch: None,
            readers: Vec::new(),
        }
    }

    /// The newcomer is told where the market stands.
    pub(super) fn add(&mut self, mut reader: Reader) {
        match &self.state {
            State::Book(machine) => reader.show(machine, 0),
            State::Trades(tape) => tape.hole().into_iter().for_each(|it| reader.warn(it)),
        }
        self.readers.push(reader);
        self.count_levels();
    }

    pub(super) fn remove(&mut self, queue: &Arc<Queue>) {
        self.readers.retain(|it| !Arc::ptr_eq(&it.queue, queue));
        self.count_levels();
    }

    /// Ends the subscribers of `symbol`, or all. Returns how many they were.
    pub(super) fn stop(&mut self, symbol: Option<&str>, doubt: &Doubt) -> usize {
        let is_named = |it: &mut Reader| symbol.is_none_or(|symbol| it.name.symbol() == symbol);
        let named = self.readers.extract_if(.., is_named);
        named.map(|reader| reader.stop(doubt)).count()
    }

    pub(super) fn is_unwanted(&self) -> bool {
        self.readers.is_empty()
    }

    /// Every level that is proved.
    pub(super) fn whole_book(&self, name: &Name) -> Option<Book> {
        let State::Book(machine) = &self.state else {
            return None;
        };
        let (ladder, stamp) = machine.view(1).ok()?;
        Some(Book {
            name: name.clone(),
            top: ladder.top(usize::MAX),
            before: Top::default(),
            stamp,
        })
    }

    #[inline]
    pub(super) fn handle_update(&mut self, update: &Update, received: SystemTime, now: Instant) {
        match (&mut self.state, &update.content) {
            (State::Book(machine), _) => machine.handle_update(update, received, now),
            (State::Trades(tape), Content::Trades { trades, is_history }) => {
                tape.handle_trades(trades, *is_history, |entry| {
                    (self.readers.iter()).for_each(|reader| reader.pass(&entry, received));
                });
            }
            (State::Trades(_), Content::Unreadable(doubt)) => {
                self.handle_hole(doubt.clone(), false, now);
            }
            (State::Trades(_), _) => {}
        }
    }

    /// The connection has news of this topic, or of all.
    pub(super) fn handle_mark(&mut self, mark: &TopicEventKind, now: Instant) {
        let (is_chained, awaits_snapshot) = match &self.state {
            State::Book(machine) => (machine.is_chained(), machine.awaits_snapshot()),
            State::Trades(tape) => (tape.is_chained(), false),
        };
        let (doubt, is_rejoined) = match mark {
            TopicEventKind::Unproven | TopicEventKind::Unreadable if is_chained => return,
            TopicEventKind::Gap { .. } | TopicEventKind::Resync if awaits_snapshot => return,
            TopicEventKind::Gap { .. } | TopicEventKind::Missed => (Cause::Lost.into(), false),
            TopicEventKind::Unreadable => {
                let words = "the protocol failed, and the connection's `Error` event says why";
                (Doubt::new(Cause::Unreadable, words), false)
            }
            TopicEventKind::Quiet => (Cause::Quiet.into(), true),
            TopicEventKind::Refused { reason, .. } => (Doubt::new(Cause::Refused, reason), true),
            TopicEventKind::Unanswered => (Doubt::new(Cause::Refused, "it has not answered"), true),
            TopicEventKind::SetAside => (Doubt::new(Cause::Refused, "it hangs up"), true),
            TopicEventKind::Completed => (Doubt::new(Cause::Refused, "it has ended"), true),
            _ => (Cause::Unproven.into(), true),
        };
        self.handle_hole(doubt, is_rejoined, now);
    }

    /// See [`Machine::handle_hole`].
    pub(super) fn handle_hole(&mut self, doubt: Doubt, is_rejoined: bool, now: Instant) {
        match &mut self.state {
            State::Book(machine) => machine.handle_hole(doubt, is_rejoined, now),
            State::Trades(tape) => {
                if let Some(doubt) = tape.handle_hole(doubt) {
                    self.readers.iter().for_each(|reader| reader.warn(&doubt));
                }
            }
        }
    }

    /// Tells the subscribers of a book what has become of it.
    #[inline]
    pub(super) fn publish(&mut self) {
        if let State::Book(machine) = &mut self.state
            && let Some(untouched) = machine.poll_news()
        {
            (self.readers.iter_mut()).for_each(|reader| reader.show(machine, untouched));
        }
    }

    fn count_levels(&mut self) {
        if let State::Book(machine) = &mut self.state {
            let levels = self.readers.iter().map(|it| it.levels).max();
            machine.handle_levels(levels.unwrap_or(1), Instant::now());
        }
    }
}

impl Drop for Market {
    fn drop(&mut self) {
        self.fetch.iter().for_each(AbortHandle::abort);
    }
}

impl Reader {
    pub(super) fn new(name: Name, channel: Channel, levels: usize, queue: Arc<Queue>) -> Self {
        Self {
            name,
            channel,
            levels,
            queue,
            told: Told::Nothing,
        }
    }

    pub(super) fn stop(self, doubt: &Doubt) {
        self.warn(doubt);
        self.queue.end();
    }

    #[inline]
    fn show(&mut self, machine: &Machine, untouched: usize) {
        match (machine.view(self.levels), &self.told) {
            (Ok(_), Told::Top(_)) if untouched >= self.levels => {}
            (Ok((ladder, stamp)), told) => {
                let top = ladder.top(self.levels);
                if matches!(told, Told::Top(told) if *told == top) {
                    return;
                }
                self.told = Told::Top(top.clone());
                let book = Book {
                    name: self.name.clone(),
                    top,
                    before: Top::default(),
                    stamp,
                };
                self.queue.push_state(match self.channel {
                    Channel::Quotes => Event::Quote(Quote(book)),
                    _ => Event::Book(book),
                });
            }
            (Err(None), _) => {}
            (Err(Some(doubt)), Told::Stale(cause)) if doubt.cause == *cause => {}
            // A deeper snapshot is on its way, and this subscriber has no book to withdraw.
            (Err(Some(doubt)), Told::Nothing) if doubt.cause == Cause::Shallow => {}
            (Err(Some(doubt)), _) => {
                self.told = Told::Stale(doubt.cause);
                self.warn(&doubt);
            }
        }
    }

    fn pass(&self, entry: &Entry<'_>, received: SystemTime) {
        match entry {
            Entry::Trade(trade) => {
                let mut trade = (*trade).clone();
                (trade.name, trade.received) = (self.name.clone(), received);
                self.queue.push_trade(&self.name, Event::Trade(trade));
            }
            Entry::Hole(doubt) => self.warn(doubt),
        }
    }

    fn warn(&self, doubt: &Doubt) {
        let notice = Notice::of(&self.name, doubt.clone());
        match self.channel {
            Channel::Trades => self.queue.push_trade(&self.name, Event::Gap(notice)),
            _ => self.queue.push_state(Event::Stale(notice)),
        }
    }
}
