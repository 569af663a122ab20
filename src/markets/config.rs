//! The settings of a feed.

use std::{fmt, sync::Arc, time::Duration};

use url::{Position, Url};

use super::{Keys, Venue};
use crate::{ConfigError, ConfigErrorKind, http, net, ws};

/// A [`Venue`] and how to reach it. A venue converts to one with the defaults. Cloning is cheap,
/// and clones share the venue's budgets.
///
/// ```
/// use actix_tether::markets::{Config, Okx};
///
/// let config = Config::new(Okx::new()).ws_origin("wss://wseea.okx.com")?;
/// # Ok::<(), actix_tether::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Config {
    pub(super) venue: Arc<dyn Venue>,
    pub(super) depth: Option<usize>,
    pub(super) quiet_after: Option<Duration>,
    ws_origin: Option<String>,
    http_origin: Option<String>,
    net: Option<net::Config>,
    adjust: Vec<Arc<Adjust>>,
}

impl Config {
    /// The venue at its own addresses and its usual depth.
    pub fn new(venue: impl Venue) -> Self {
        Self {
            venue: Arc::new(venue),
            depth: None,
            quiet_after: None,
            ws_origin: None,
            http_origin: None,
            net: None,
            adjust: Vec::new(),
        }
    }

    /// Replaces the scheme, host and port of the streams. The venue's paths stay.
    ///
    /// # Errors
    ///
    /// If it is not a `ws://` or `wss://` URL, or has a path or a query.
    pub fn ws_origin(mut self, origin: impl AsRef<str>) -> Result<Self, ConfigError> {
        self.ws_origin = Some(checked("ws_origin", origin.as_ref(), ["ws", "wss"])?);
        Ok(self)
    }

    /// Replaces the scheme, host and port of the REST API.
    ///
    /// # Errors
    ///
    /// If it is not an `http://` or `https://` URL, or has a path or a query.
    pub fn http_origin(mut self, origin: impl AsRef<str>) -> Result<Self, ConfigError> {
        self.http_origin = Some(checked("http_origin", origin.as_ref(), ["http", "https"])?);
        Ok(self)
    }

    /// TLS, proxy and socket settings, for the streams and for REST.
    pub fn net(mut self, net: net::Config) -> Self {
        self.net = Some(net);
        self
    }

    /// How many levels of each side to ask the venue for. It is rounded up to a depth on offer.
    ///
    /// # Errors
    ///
    /// If it is zero, or more than the venue offers.
    pub fn depth(mut self, levels: usize) -> Result<Self, ConfigError> {
        let offered = self.venue.depth(Some(levels));
        let advice = match levels {
            0 => "must be more than zero".to_owned(),
            _ if levels > offered => format!("the venue offers at most {offered} levels"),
            _ => {
                self.depth = Some(offered);
                return Ok(self);
            }
        };
        Err(ConfigError::new(
            "depth",
            ConfigErrorKind::OutOfRange,
            advice,
        ))
    }

    /// Takes a book or quote that has carried nothing for this long to be stale, and joins it
    /// again. `None` by default: a dead socket is found anyway, and a quiet market can be normal.
    pub fn quiet_after(mut self, limit: impl Into<Option<Duration>>) -> Self {
        self.quiet_after = limit.into();
        self
    }

    /// Changes the config of each connection after the venue has made it, as for its timeouts.
    /// Several changes apply in order. The feed chooses the name. An error fails
    /// [`Feed::start`](super::Feed::start).
    pub fn each_connection(
        mut self,
        adjust: impl Fn(ws::Config) -> Result<ws::Config, ConfigError> + Send + Sync + 'static,
    ) -> Self {
        self.adjust.push(Arc::new(adjust));
        self
    }

    /// [`Venue::host`], with this config's address and network settings.
    ///
    /// # Errors
    ///
    /// If the keys cannot be used, or there is no REST address.
    pub fn rest(&self, keys: Option<Keys>) -> Result<http::Config, ConfigError> {
        let config = match &self.http_origin {
            Some(origin) => self.venue.host(origin, keys)?,
            None => self.venue.rest(keys)?,
        };
        Ok(self.net.iter().cloned().fold(config, http::Config::net))
    }

    pub(super) fn asked_depth(&self) -> usize {
        self.depth.unwrap_or_else(|| self.venue.depth(None))
    }

    pub(super) fn connection(&self, path: &str) -> Result<ws::Config, ConfigError> {
        let origin = self.ws_origin.as_deref().unwrap_or(self.venue.ws_origin());
        let config = (self.venue).connection(&format!("{origin}{path}"), self.asked_depth())?;
        let config = self.net.iter().cloned().fold(config, ws::Config::net);
        self.adjust.iter().try_fold(config, |it, adjust| adjust(it))
    }
}

type Adjust = dyn Fn(ws::Config) -> Result<ws::Config, ConfigError> + Send + Sync;

impl<V: Venue> From<V> for Config {
    fn from(venue: V) -> Self {
        Self::new(venue)
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("venue", &self.venue.name())
            .field("depth", &self.depth)
            .field("quiet_after", &self.quiet_after)
            .field("net", &self.net)
            .finish_non_exhaustive()
    }
}

fn checked(setting: &'static str, origin: &str, schemes: [&str; 2]) -> Result<String, ConfigError> {
    match Url::parse(origin) {
        Ok(url) if schemes.contains(&url.scheme()) && &url[Position::BeforePath..] == "/" => {
            Ok(url[..Position::BeforePath].to_owned())
        }
        _ => {
            let [plain, secure] = schemes;
            let advice = format!("must be `{plain}://` or `{secure}://` and a host, with no path");
            Err(ConfigError::new(
                setting,
                ConfigErrorKind::Malformed,
                advice,
            ))
        }
    }
}
