//! Tries a route without sending a request, to tell whether a proxy works and how slow it is.

use std::{net::SocketAddr, time::Duration};

use serde::Serialize;
use tokio::time::Instant;

use super::{Address, Config, DialError, DialErrorKind, Dialer, Proxy, Purpose, Schemes};

/// A route works, and this is how long each step took. A step that was not needed took zero.
#[derive(Clone, Debug, Serialize)]
pub struct Check {
    proxied: bool,
    remote_addr: Option<SocketAddr>,
    dns: Duration,
    connect: Duration,
    proxy: Duration,
    tls: Duration,
    total: Duration,
}

impl Check {
    /// Whether a proxy was used. It is not for a host that is listed as an exception.
    pub fn is_proxied(&self) -> bool {
        self.proxied
    }

    /// The other end of the socket: the proxy, when one was used.
    pub fn remote_addr(&self) -> Option<SocketAddr> {
        self.remote_addr
    }

    /// Resolving names on this machine.
    pub fn dns(&self) -> Duration {
        self.dns
    }

    /// Connecting to the proxy, or to the server when there is none.
    pub fn connect(&self) -> Duration {
        self.connect
    }

    /// Logging in to the proxy, and its own connection to the server.
    pub fn proxy(&self) -> Duration {
        self.proxy
    }

    /// The TLS handshake with the server.
    pub fn tls(&self) -> Duration {
        self.tls
    }

    /// The whole check.
    pub fn total(&self) -> Duration {
        self.total
    }
}

impl Config {
    /// Connects to the server of an `http`, `https`, `ws` or `wss` URL, through any proxy and TLS,
    /// and hangs up. No request is sent, so an HTTP proxy is always asked for a tunnel.
    ///
    /// The future needs a tokio runtime and is not `Send`.
    pub async fn check(&self, url: &str, timeout: Duration) -> Result<Check, DialError> {
        let schemes = if url.trim_start().starts_with(['w', 'W']) {
            Schemes::Ws
        } else {
            Schemes::Http
        };
        let address = Address::parse(url, schemes).map_err(DialError::config)?;
        let dialer = Dialer::new(self).map_err(DialError::config)?;
        let origin = address.origin();

        let started = Instant::now();
        let Ok(dialed) = tokio::time::timeout(timeout, dialer.dial(origin, Purpose::Upgrade)).await
        else {
            let through = dialer
                .proxy_for(origin)
                .map(|proxy| format!(" through the proxy {proxy}"))
                .unwrap_or_default();
            let what = format!("no connection to {origin}{through} within {timeout:?}");
            return Err(DialError::new(DialErrorKind::TimedOut, what));
        };
        let dialed = dialed?;
        Ok(Check {
            proxied: dialer.proxy_for(origin).is_some(),
            remote_addr: dialed.remote,
            dns: dialed.timings.dns,
            connect: dialed.timings.connect - dialed.timings.proxy,
            proxy: dialed.timings.proxy,
            tls: dialed.timings.tls,
            total: started.elapsed(),
        })
    }
}

impl Proxy {
    /// Runs [`Config::check`] through this proxy, with every other setting at its default.
    pub async fn check(&self, url: &str, timeout: Duration) -> Result<Check, DialError> {
        Config::new().proxy(self.clone()).check(url, timeout).await
    }
}
