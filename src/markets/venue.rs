//! What a feed needs to know about an exchange.

use super::{Keys, Update};
use crate::{BoxError, ConfigError, ConfigErrorKind, http, ws};

/// An exchange: how to ask for its data, how to read it, and what proves that nothing is missing.
///
/// The reading is an ordinary [`ws::Protocol`] that hands each message on with [`Update::emit`].
/// The feed does the rest. `examples/order_book` adds a venue in about a hundred lines.
///
/// Keep in the value any [`Budget`](crate::limit::Budget) that the venue counts for a whole
/// address, so that all connections and hosts made from it, and from its clones, share it.
#[expect(unused_variables, reason = "the names document the parameters")]
pub trait Venue: Send + Sync + 'static {
    /// A short name. Events [carry it](super::Event::venue), and the feed's connections are named
    /// after it.
    fn name(&self) -> &str;

    /// The scheme, host and port of the streams, such as `wss://example.com`.
    fn ws_origin(&self) -> &str;

    /// The scheme, host and port of the REST API, if it is known.
    fn http_origin(&self) -> Option<&str> {
        None
    }

    /// The depth of book to ask for: the least on offer that has `wanted` levels or else the
    /// greatest, and for `None` the usual one. `wanted` may be as great as `usize::MAX`. That
    /// figure, the default, stands for the whole book.
    fn depth(&self, wanted: Option<usize>) -> usize {
        usize::MAX
    }

    /// The topic that carries `channel` for `symbol`, or `None` if there is none. For quotes it may
    /// be that of the book. A topic that is only for quotes must send a snapshot in each message.
    fn topic(&self, channel: Channel, symbol: &str, depth: usize) -> Option<Topic>;

    /// The config of one connection to `url`, with its protocol, budgets and timing.
    ///
    /// # Errors
    ///
    /// If the URL is not valid.
    fn connection(&self, url: &str, depth: usize) -> Result<ws::Config, ConfigError>;

    /// The request for a snapshot, with its cost, at a venue whose stream has only changes. It must
    /// be `Some` for every symbol or for none, even for the empty one with which a new feed asks
    /// whether there are snapshots. The changes must have a [`ws::Sequence`].
    fn snapshot(&self, symbol: &str, depth: usize) -> Option<http::Request> {
        None
    }

    /// Reads the reply to that request as an [`Update::snapshot`] with its number.
    ///
    /// # Errors
    ///
    /// If it is not one. The snapshot is then fetched again, with backoff.
    fn read_snapshot(&self, response: &http::Response) -> Result<Update, BoxError> {
        Err("the venue does not implement `read_snapshot`".into())
    }

    /// The config of a host at `origin`, with the venue's limits, and signing if there are `keys`.
    ///
    /// # Errors
    ///
    /// If the origin or the keys cannot be used. The default refuses all keys.
    fn host(&self, origin: &str, keys: Option<Keys>) -> Result<http::Config, ConfigError> {
        let (kind, advice) = (ConfigErrorKind::Unsupported, "this venue does not sign");
        match keys {
            Some(_) => Err(ConfigError::new("keys", kind, advice)),
            None => http::Config::new(origin),
        }
    }

    /// The preset for the venue's REST API: [`host`](Self::host) at its own address. A venue
    /// implements that method and not this one, so that its limits hold at any address.
    ///
    /// ```
    /// use actix_tether::markets::{Binance, Keys, Venue};
    ///
    /// let config = Binance::spot().rest(Some(Keys::new("key", "secret")))?;
    /// # Ok::<(), actix_tether::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the keys cannot be used, or the venue has no such address.
    fn rest(&self, keys: Option<Keys>) -> Result<http::Config, ConfigError> {
        let (kind, advice) = (ConfigErrorKind::Missing, "this venue has no REST address");
        let origin = self.http_origin();
        self.host(
            origin.ok_or(ConfigError::new("http_origin", kind, advice))?,
            keys,
        )
    }
}

/// A kind of market data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Channel {
    /// Sizes by price.
    Book,
    /// Trades.
    Trades,
    /// The best bid and ask.
    Quotes,
}

/// Where one channel of one market is to be had.
#[derive(Clone, Debug)]
#[must_use]
pub struct Topic {
    pub(super) path: String,
    pub(super) name: String,
    pub(super) per_socket: u32,
}

impl Topic {
    /// The topic that the protocol joins and emits as `name`, on a socket at this path.
    pub fn new(path: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            path: path.into(),
            name: name.into(),
            per_socket: 200,
        }
    }

    /// How many such topics fill a socket, 200 by default. Topics with different figures share a
    /// socket in proportion.
    pub fn per_socket(mut self, count: u32) -> Self {
        self.per_socket = count.max(1);
        self
    }
}
