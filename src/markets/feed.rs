//! A feed's public handle, and the spreading of its markets over connections.

use std::{fmt, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{runtime, time::Instant};

use super::{
    Book, Cause, Channel, Config, Subscriber, driver,
    event::Doubt,
    link::{FULL, Link},
    machine::{Machine, Source},
    market::{Market, Reader, State},
    name::Name,
};
use crate::{ConfigError, ConfigErrorKind, Manager, http, manager::CreateError};

/// What a connection or host that is no longer needed gets for closing.
pub(super) const GRACE: Duration = Duration::from_secs(5);

/// The market data of one venue, usable from any thread.
///
/// A market is followed from its first subscriber until its last has gone, on as many supervised
/// connections as the venue's caps and routes need. They are children of the manager, and stop
/// with it. Like their handles, this one keeps the manager running, and streams do not.
///
/// ```
/// use actix_tether::{Manager, markets::{Event, Feed}};
/// use actix_tether::testkit::{market::{Format, Market}, simulate};
/// use futures::StreamExt;
///
/// simulate(1, async {
///     let market = Market::builder(Format::Kraken).symbols(["BTC/USD"]).build();
///     let feed = Feed::start(&Manager::start(), market.config()).await?;
///     let mut books = feed.book("BTC/USD").levels(5).events();
///     let Some(Event::Book(book)) = books.next().await else { panic!() };
///     assert_eq!(book.bids(), &market.book("BTC/USD").bids()[..5]);
///     Ok::<(), actix_tether::BoxError>(())
/// }).unwrap();
/// ```
///
/// # Errors
///
/// Only [`start`](Self::start) returns one. Later trouble, such as a lost socket or a symbol that
/// the venue refuses, reaches subscribers as [`Stale`](super::Event::Stale) or
/// [`Gap`](super::Event::Gap), with its [`Cause`].
#[derive(Clone)]
pub struct Feed {
    pub(super) shared: Arc<Shared>,
    _keeps_running: Manager,
}

impl Feed {
    /// Starts a feed from a [`Venue`](super::Venue) or a [`Config`]. It waits for no server, and
    /// connects when it has a subscriber. Books are kept by tasks of the present tokio runtime.
    ///
    /// # Errors
    ///
    /// If a setting cannot be used, if the manager is shutting down, or outside a tokio runtime.
    pub async fn start(manager: &Manager, config: impl Into<Config>) -> Result<Self, CreateError> {
        let config = config.into();
        let runtime = runtime::Handle::try_current().map_err(|_| {
            let advice = "a feed must be started within an actix or tokio runtime";
            ConfigError::new("runtime", ConfigErrorKind::Missing, advice)
        })?;
        let _ = config.connection("/")?;
        let (detached, mut snapshots) = (manager.detached(), None);
        if config.venue.snapshot("", config.asked_depth()).is_some() {
            let (host, name) = (config.rest(None)?, config.venue.name());
            let create = |name| detached.host(host.clone().name(name));
            snapshots = Some(first_free(format!("{name}-snapshots"), create).await?);
        }
        let shared = Arc::new(Shared {
            config,
            manager: detached,
            runtime,
            snapshots,
            links: Mutex::default(),
        });
        Ok(Self {
            shared,
            _keeps_running: manager.clone(),
        })
    }

    /// A new subscriber to a market's book: [`Book`](super::Event::Book) and `Stale` events.
    /// Symbols are spelled as the venue does.
    pub fn book(&self, symbol: impl AsRef<str>) -> Subscriber {
        Subscriber::new(self.clone(), Channel::Book, symbol.as_ref())
    }

    /// A new subscriber to a market's trades: [`Trade`](super::Event::Trade) and `Gap` events.
    pub fn trades(&self, symbol: impl AsRef<str>) -> Subscriber {
        Subscriber::new(self.clone(), Channel::Trades, symbol.as_ref())
    }

    /// A new subscriber to a market's best bid and ask: [`Quote`](super::Event::Quote) and `Stale`
    /// events.
    pub fn quotes(&self, symbol: impl AsRef<str>) -> Subscriber {
        Subscriber::new(self.clone(), Channel::Quotes, symbol.as_ref())
    }

    /// A copy of every level that is known of a book. It is `None` if the book has no subscriber,
    /// has not started yet, or is stale.
    pub fn whole_book(&self, symbol: &str) -> Option<Book> {
        let config = &self.shared.config;
        let topic = (config.venue).topic(Channel::Book, symbol, config.asked_depth())?;
        let name = Name::new(config.venue.name(), symbol);
        let links = self.shared.links.lock().clone();
        let mut on_route = links.iter().filter(|link| link.path == topic.path);
        on_route.find_map(|link| link.lock().by_topic.get(&*topic.name)?.whole_book(&name))
    }

    /// Ends every subscriber to the book, trades and quotes of `symbol`, with
    /// [`Cause::Stopped`], and leaves those topics. Returns whether any subscriber had spelled it so.
    pub fn remove(&self, symbol: &str) -> bool {
        let (doubt, mut stopped) = (Doubt::new(Cause::Stopped, "the market was removed"), 0);
        for link in self.shared.links.lock().iter() {
            link.change(|markets| {
                for market in markets.by_topic.values_mut() {
                    stopped += market.stop(Some(symbol), &doubt);
                }
            });
        }
        stopped > 0
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Feed").field(&self.shared.config).finish()
    }
}

pub(super) struct Shared {
    pub(super) config: Config,
    pub(super) manager: Manager,
    pub(super) runtime: runtime::Handle,
    pub(super) snapshots: Option<http::Host>,
    /// Locked before any one of them.
    links: Mutex<Vec<Arc<Link>>>,
}

impl Shared {
    /// Returns the connection and the topic that the subscriber was put on.
    pub(super) fn add(
        self: &Arc<Self>,
        channel: Channel,
        symbol: Arc<str>,
        reader: Reader,
    ) -> Option<(Arc<Link>, Arc<str>)> {
        let (venue, depth) = (&self.config.venue, self.config.asked_depth());
        let Some(topic) = venue.topic(channel, &symbol, depth) else {
            reader.stop(&Doubt::new(Cause::Stopped, "the venue has no such channel"));
            return None;
        };
        let is_book =
            (venue.topic(Channel::Book, &symbol, depth)).is_some_and(|it| it.name == topic.name);
        let source = match (is_book, &self.snapshots) {
            (false, _) => Source::Stream,
            (true, None) => Source::Join,
            (true, Some(_)) => Source::Rest {
                deepest: venue.depth(Some(usize::MAX)),
            },
        };
        let (name, share) = (Arc::from(topic.name), FULL / u64::from(topic.per_socket));
        let new_market = || {
            let state = match channel {
                Channel::Trades => State::Trades(Box::default()),
                _ => State::Book(Box::new(Machine::new(source, Instant::now()))),
            };
            Market::new(symbol.clone(), state, share)
        };

        let (mut links, mut reader) = (self.links.lock(), Some(reader));
        links.retain(|link| !link.lock().is_closed);
        let on_route = || links.iter().filter(|link| link.path == topic.path);
        let has_it = on_route().filter(|link| link.lock().by_topic.contains_key(&name));
        for link in has_it.chain(on_route()) {
            link.offer(&name, share, new_market, &mut reader);
            if reader.is_none() {
                return Some((link.clone(), name.clone()));
            }
        }
        let link = Arc::new(Link::new(topic.path));
        link.offer(&name, share, new_market, &mut reader);
        links.push(link.clone());
        drop(links);
        self.runtime.spawn(driver::run(self.clone(), link.clone()));
        Some((link, name))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let Some(host) = self.snapshots.take() {
            let manager = self.manager.clone();
            (self.runtime).spawn(async move { manager.remove(host.name(), GRACE).await });
        }
    }
}

/// Creates a child as `STEM-N`, with the least N that no other has.
pub(super) async fn first_free<T, F: Future<Output = Result<T, CreateError>>>(
    stem: String,
    create: impl Fn(String) -> F,
) -> Result<T, CreateError> {
    let mut number = 1_u64;
    loop {
        match create(format!("{stem}-{number}")).await {
            Err(CreateError::NameTaken { .. }) => number += 1,
            outcome => return outcome,
        }
    }
}
