//! Whom a clock asks, how often, and what it makes of the answers.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;

use super::{Aggregation, ntp, source::Source};
use crate::{BoxError, ConfigError, ConfigErrorKind, http, limit::Backoff};

/// The settings of a [`Clock`](super::Clock). There is no default source: it contacts only those
/// that it is given.
#[derive(Clone, Debug)]
#[must_use]
pub struct ClockConfig {
    pub(super) name: Option<String>,
    pub(super) sources: Vec<Source>,
    pub(super) sample: usize,
    quorum: Option<usize>,
    pub(super) aggregation: Aggregation,
    pub(super) smoothing: f64,
    pub(super) interval: Duration,
    pub(super) min_interval: Duration,
    pub(super) timeout: Duration,
    pub(super) max_delay: Duration,
    pub(super) backoff: Backoff,
}

impl ClockConfig {
    /// Follows NTP servers, each given as `host` or `host:port`.
    pub fn ntp(servers: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, ConfigError> {
        let refuse = |kind, advice| Err(ConfigError::new("servers", kind, advice));
        let mut parsed = Vec::new();
        for server in servers {
            let Some(server) = ntp::with_port(server.as_ref()) else {
                return refuse(
                    ConfigErrorKind::Malformed,
                    "each must be `host` or `host:port`",
                );
            };
            if parsed.contains(&server) {
                return refuse(ConfigErrorKind::Conflict, "one is listed twice");
            }
            parsed.push(server);
        }
        if parsed.is_empty() {
            return refuse(ConfigErrorKind::Missing, "at least one is needed");
        }
        Ok(Self::new(
            parsed
                .into_iter()
                .map(|server| Source::Ntp(server.into()))
                .collect(),
        ))
    }

    /// Follows a venue: sends `request` through `host`, and finds the time in the reply with `read`.
    ///
    /// Time spent waiting for the host's budget or connecting is left out of the measurement.
    pub fn venue(
        host: &http::Host,
        request: http::Request,
        read: impl Fn(&http::Response) -> Result<Timestamp, BoxError> + Send + Sync + 'static,
    ) -> Self {
        Self::new(vec![Source::Venue {
            host: host.detached(),
            // The timings that we subtract describe only one exchange.
            request: request.max_retries(0).max_redirects(0),
            read: Arc::new(read),
        }])
    }

    /// Its name among the manager's children.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// How many servers a round asks, chosen at random. The default is 5.
    pub fn sample(mut self, servers: usize) -> Self {
        self.sample = servers;
        self
    }

    /// How many valid answers a round needs. The default is a majority of those that it can ask.
    pub fn quorum(mut self, answers: usize) -> Self {
        self.quorum = Some(answers);
        self
    }

    /// How a round's answers become one offset. The default is the median.
    pub fn aggregation(mut self, aggregation: Aggregation) -> Self {
        self.aggregation = aggregation;
        self
    }

    /// How far each round after the first moves the offset towards its result, clamped between 0
    /// and 1. The default is 1: all the way.
    pub fn smoothing(mut self, share: f64) -> Self {
        self.smoothing = share;
        self
    }

    /// The time between rounds. The default is 64 s, the usual pace of an NTP client.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// The least time between two questions to one source, whatever else is set or asked for. The
    /// default is 15 s; public servers refuse clients that ask much more often.
    pub fn min_interval(mut self, interval: Duration) -> Self {
        self.min_interval = interval;
        self
    }

    /// How long a round waits for answers, name lookups included. The default is 5 s. Once it has
    /// its quorum, it waits a second more at most.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Discards an answer whose round trip took longer. The default is 500 ms. An answer can be
    /// wrong by half its round trip.
    pub fn max_delay(mut self, delay: Duration) -> Self {
        self.max_delay = delay;
        self
    }

    /// How long a source that fails is left alone. The default runs from 15 s to 10 minutes.
    pub fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }

    fn new(sources: Vec<Source>) -> Self {
        Self {
            name: None,
            sources,
            sample: 5,
            quorum: None,
            aggregation: Aggregation::default(),
            smoothing: 1.0,
            interval: Duration::from_secs(64),
            min_interval: Duration::from_secs(15),
            timeout: Duration::from_secs(5),
            max_delay: Duration::from_millis(500),
            backoff: Backoff::new(Duration::from_secs(15), Duration::from_secs(600)),
        }
    }

    pub(super) fn needed(&self) -> usize {
        self.quorum.unwrap_or(self.asked() / 2 + 1)
    }

    fn asked(&self) -> usize {
        self.sample.min(self.sources.len())
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        ConfigError::nonzero("sample", self.sample)?;
        ConfigError::nonzero("quorum", self.needed())?;
        ConfigError::nonzero("interval", self.interval)?;
        ConfigError::nonzero("min_interval", self.min_interval)?;
        ConfigError::nonzero("timeout", self.timeout)?;
        ConfigError::nonzero("max_delay", self.max_delay)?;
        if self.needed() > self.asked() {
            let advice = "must not exceed the number of sources that a round asks";
            return Err(ConfigError::new(
                "quorum",
                ConfigErrorKind::Conflict,
                advice,
            ));
        }
        if self.smoothing.is_nan() {
            return Err(ConfigError::new(
                "smoothing",
                ConfigErrorKind::OutOfRange,
                "must be a number",
            ));
        }
        self.backoff.validate()
    }
}
