//! The markets of one connection, which handles change directly and its driver then acts on.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
};

use foldhash::fast::FixedState;
use futures::task::AtomicWaker;
use parking_lot::{Mutex, MutexGuard};

use super::{
    event::Doubt,
    market::{Market, Reader},
    queue::Queue,
};

/// The shares of the topics that fill a socket add up to this, less what rounding loses.
pub(super) const FULL: u64 = 1 << 62;

pub(super) struct Link {
    pub(super) path: String,
    markets: Mutex<Markets>,
    is_changed: AtomicBool,
    driver: AtomicWaker,
}

#[derive(Default)]
pub(super) struct Markets {
    /// Users choose the names, and a fixed seed lets a simulation repeat itself.
    pub(super) by_topic: HashMap<Arc<str>, Market, FixedState>,
    /// It takes no more subscribers.
    pub(super) is_closed: bool,
}

impl Link {
    pub(super) fn new(path: String) -> Self {
        Self {
            path,
            markets: Mutex::default(),
            is_changed: AtomicBool::new(false),
            driver: AtomicWaker::new(),
        }
    }

    #[inline]
    pub(super) fn lock(&self) -> MutexGuard<'_, Markets> {
        self.markets.lock()
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut Markets)) {
        change(&mut self.lock());
        self.announce();
    }

    /// Takes `reader` if the topic is here already, or there is room for it.
    pub(super) fn offer(
        &self,
        topic: &Arc<str>,
        share: u64,
        new_market: impl FnOnce() -> Market,
        reader: &mut Option<Reader>,
    ) {
        let mut markets = self.lock();
        let load = || markets.by_topic.values().map(|it| it.share).sum::<u64>();
        let fits = markets.by_topic.contains_key(topic) || load() + share <= FULL;
        if let Some(reader) = reader.take_if(|_| fits && !markets.is_closed) {
            let market = markets.by_topic.entry(topic.clone());
            market.or_insert_with(new_market).add(reader);
            drop(markets);
            self.announce();
        }
    }

    pub(super) fn remove(&self, topic: &str, queue: &Arc<Queue>) {
        self.change(|markets| {
            if let Some(market) = markets.by_topic.get_mut(topic) {
                market.remove(queue);
            }
        });
    }

    /// Ends every subscriber.
    pub(super) fn close(&self, doubt: &Doubt) {
        let mut markets = self.lock();
        markets.is_closed = true;
        (markets.by_topic.drain()).for_each(|(_, mut market)| _ = market.stop(None, doubt));
    }

    #[inline]
    pub(super) fn poll_changed(&self, cx: &Context<'_>) -> Poll<()> {
        self.driver.register(cx.waker());
        match self.is_changed.swap(false, Ordering::AcqRel) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }

    fn announce(&self) {
        self.is_changed.store(true, Ordering::Release);
        self.driver.wake();
    }
}
