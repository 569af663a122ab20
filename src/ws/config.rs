//! The settings of one connection.

use std::{fmt, sync::Arc, time::Duration};

use ::http::{
    HeaderMap,
    header::{COOKIE, USER_AGENT},
};

use bytes::Bytes;

use super::{
    Attempt, Payload, Protocol,
    attempt::{
        Hook, LivenessTimeouts, ONLY_WEBSOCKET, check_subprotocol, is_token, upgrade_header,
    },
    payload::CloseFrame,
};
use crate::{
    BoxError, ConfigError, ConfigErrorKind,
    limit::{Backoff, Budget, Cost},
    net::{self, Address, Pauses, Redacted, Schemes},
};

/// Keeps every offset in a batch within 32 bits.
const LARGEST_MESSAGE: usize = 1 << 30;

/// Describes a connection. Cloning is cheap.
///
/// ```
/// use std::time::Duration;
/// use actix_tether::{limit::Budget, ws};
///
/// let config = ws::Config::new("wss://example.com/feed")?
///     .header("X-Api-Key", "secret")?
///     .on_open(r#"{"subscribe":"trades"}"#)
///     .budget(Budget::rolling(5, Duration::from_secs(1))?)
///     .stale_after(Duration::from_secs(60));
/// # Ok::<(), actix_tether::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Config(pub(super) Arc<Settings>);

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) name: Option<String>,
    pub(super) urls: Vec<Address>,
    pub(super) headers: HeaderMap,
    pub(super) subprotocols: Vec<String>,
    pub(super) require_subprotocol: bool,
    pub(super) on_open: Vec<Payload>,
    pub(super) post: Option<Bytes>,
    reopen: Option<bool>,
    pub(super) deflate: bool,
    pub(super) net: net::Config,
    pub(super) hook: Option<Hook>,
    pub(super) protocol: Option<Arc<dyn Fn() -> Box<dyn Protocol> + Send + Sync>>,
    pub(super) budget: Option<Budget>,
    pub(super) control_cost: Cost,
    pub(super) connect_budget: Option<Budget>,
    pub(super) backoff: Backoff,
    pub(super) pauses: Pauses,
    pub(super) healthy_after: Duration,
    pub(super) max_reconnects: Option<u32>,
    pub(super) open_timeout: Duration,
    ping_after: Option<Duration>,
    dead_after: Option<Duration>,
    pub(super) stale_after: Option<Duration>,
    pub(super) close_timeout: Duration,
    pub(super) close_code: u16,
    pub(super) rotate_after: Option<Duration>,
    pub(super) overlap: Duration,
    pub(super) stall_reserve: u32,
    pub(super) max_message_size: usize,
    pub(super) max_frame_size: Option<usize>,
    pub(super) max_queued_messages: usize,
    pub(super) max_queued_bytes: usize,
    pub(super) max_pending_calls: usize,
}

impl Config {
    /// A connection to a `ws://` or `wss://` URL. Its path and query go on the wire as typed, and
    /// credentials in it become Basic authentication.
    pub fn new(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        Address::parse(url.as_ref(), Schemes::Ws).map(Self::of)
    }

    /// A feed of server-sent events from an `http://` or `https://` URL. Each event is a text
    /// message whose [topic](super::Message::topic) is the event's name, and each new socket asks
    /// to go on after the last ID. A `Last-Event-ID` [header](Self::header) says where to begin.
    ///
    /// Nothing can be sent on a feed, so it takes no `protocol`, `on_open`, `subprotocol`,
    /// `ping_after` or `max_frame_size`. Each request takes 1 from both budgets.
    ///
    /// ```
    /// let config = actix_tether::ws::Config::server_events("https://example.com/prices")?
    ///     .header("Last-Event-ID", "41")?
    ///     .dead_after(std::time::Duration::from_secs(90));
    /// # Ok::<(), actix_tether::ConfigError>(())
    /// ```
    pub fn server_events(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        Address::parse(url.as_ref(), Schemes::Http).map(Self::of)
    }

    fn of(url: Address) -> Self {
        Self(Arc::new(Settings {
            name: None,
            urls: vec![url],
            headers: HeaderMap::new(),
            subprotocols: Vec::new(),
            require_subprotocol: true,
            on_open: Vec::new(),
            post: None,
            reopen: None,
            deflate: false,
            net: net::Config::default(),
            hook: None,
            protocol: None,
            budget: None,
            control_cost: Cost::default(),
            connect_budget: None,
            backoff: Backoff::default(),
            pauses: Pauses::default(),
            healthy_after: Duration::from_secs(10),
            max_reconnects: None,
            open_timeout: Duration::from_secs(10),
            ping_after: None,
            dead_after: None,
            stale_after: None,
            close_timeout: Duration::from_secs(2),
            close_code: 1000,
            rotate_after: None,
            overlap: Duration::from_secs(5),
            stall_reserve: 8,
            max_message_size: 64 << 20,
            max_frame_size: None,
            max_queued_messages: 1024,
            max_queued_bytes: 16 << 20,
            max_pending_calls: 1024,
        }))
    }

    /// The name under which the manager lists it. Reconfiguring does not change it.
    pub fn name(self, name: impl Into<String>) -> Self {
        self.with(|it| it.name = Some(name.into()))
    }

    /// Adds a URL to fail over to. Each failed attempt moves on to the next, in a circle, and all
    /// get the same headers.
    pub fn fallback(self, url: impl AsRef<str>) -> Result<Self, ConfigError> {
        let url = Address::parse(url.as_ref(), self.0.urls[0].schemes())?;
        Ok(self.with(|it| it.urls.push(url)))
    }

    /// Sets a header of the upgrade request, in place of any of that name. Those of the WebSocket
    /// handshake are refused.
    pub fn header(self, name: &str, value: impl AsRef<str>) -> Result<Self, ConfigError> {
        let (name, value) = upgrade_header(name, value.as_ref())?;
        Ok(self.with(|it| _ = it.headers.insert(name, value)))
    }

    /// Like [`header`](Self::header), but keeps the earlier values of that name.
    pub fn append_header(self, name: &str, value: impl AsRef<str>) -> Result<Self, ConfigError> {
        let (name, value) = upgrade_header(name, value.as_ref())?;
        Ok(self.with(|it| _ = it.headers.append(name, value)))
    }

    /// Replaces the default user agent, `actix-tether/VERSION`.
    pub fn user_agent(self, agent: &str) -> Result<Self, ConfigError> {
        let (name, value) = net::header(USER_AGENT.as_str(), agent)?;
        Ok(self.with(|it| _ = it.headers.insert(name, value)))
    }

    /// Adds a cookie. A value that could be read as more than one cookie is refused.
    pub fn cookie(self, name: &str, value: &str) -> Result<Self, ConfigError> {
        if !is_token(name) || value.contains(|c: char| c == ';' || c.is_control()) {
            let advice = "a name is one word, and a value has no `;` or control character";
            return Err(ConfigError::new(
                "cookie",
                ConfigErrorKind::Malformed,
                advice,
            ));
        }
        let earlier = self.0.headers.get_all(COOKIE).iter();
        let mut pairs: Vec<_> = earlier
            .map(|v| String::from_utf8_lossy(v.as_bytes()))
            .collect();
        pairs.push(format!("{name}={value}").into());
        let (name, value) = net::header(COOKIE.as_str(), &pairs.join("; "))?;
        Ok(self.with(|it| _ = it.headers.insert(name, value)))
    }

    /// Offers a subprotocol, after any offered before. The server must choose one of them.
    pub fn subprotocol(self, name: &str) -> Result<Self, ConfigError> {
        check_subprotocol(name, &self.0.subprotocols)?;
        Ok(self.with(|it| it.subprotocols.push(name.to_owned())))
    }

    /// Whether a server that was offered subprotocols must choose one, as by default. Some that take
    /// a token there name none.
    pub fn require_subprotocol(self, required: bool) -> Self {
        self.with(|it| it.require_subprotocol = required)
    }

    /// Adds a message to send on every new socket, after any login and before anything submitted.
    pub fn on_open(self, payload: impl Into<Payload>) -> Self {
        self.with(|it| it.on_open.push(payload.into()))
    }

    /// Opens a feed of server-sent events with a POST of `body`, as `application/json` unless a
    /// `Content-Type` header is set. Once the request may have reached the server, only `connect`,
    /// `reconfigure` or [`reopen`](Self::reopen) sends it again.
    pub fn post(self, body: impl Into<Payload>) -> Self {
        self.with(|it| it.post = Some(body.into().shared().clone()))
    }

    /// Whether the [`post`](Self::post) is safe to repeat, so that the feed may reconnect and rotate
    /// like any other. It is not, by default. Without `post`, this setting is refused.
    pub fn reopen(self, is_safe: bool) -> Self {
        self.with(|it| it.reopen = Some(is_safe))
    }

    /// Offers permessage-deflate, which is off by default because it adds latency. Inbound
    /// messages are then inflated; ours are always sent uncompressed. For server-sent events it
    /// offers gzip, deflate, br and zstd.
    pub fn deflate(self, offer: bool) -> Self {
        self.with(|it| it.deflate = offer)
    }

    /// TLS, proxy and socket settings.
    pub fn net(self, net: net::Config) -> Self {
        self.with(|it| it.net = net)
    }

    /// Runs before each attempt, and when credentials are renewed, to give a fresh URL, headers,
    /// token or heartbeat timing. It may call an HTTP host, through a `detached` handle. It runs
    /// on the connection's thread, within `open_timeout`; an error fails the attempt.
    pub fn before_attempt<F>(self, hook: impl Fn(Attempt) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Attempt, BoxError>> + 'static,
    {
        self.with(|it| it.hook = Some(Arc::new(move |attempt| Box::pin(hook(attempt)))))
    }

    /// Teaches the connection a venue's rules. `make` is called for every socket, so each starts
    /// with fresh state, also after a panic.
    pub fn protocol<P: Protocol>(self, make: impl Fn() -> P + Send + Sync + 'static) -> Self {
        self.with(|it| it.protocol = Some(Arc::new(move || Box::new(make()))))
    }

    /// Limits every frame that is sent, control frames included, which go first.
    pub fn budget(self, budget: Budget) -> Self {
        self.with(|it| it.budget = Some(budget))
    }

    /// What a ping, pong, close frame or heartbeat takes from the budget: 1 by default.
    pub fn control_cost(self, cost: impl Into<Cost>) -> Self {
        self.with(|it| it.control_cost = cost.into())
    }

    /// Limits connection attempts, at a weight of 1 each. A `Retry-After` pauses it.
    pub fn connect_budget(self, budget: Budget) -> Self {
        self.with(|it| it.connect_budget = Some(budget))
    }

    /// The waits between attempts: 100 ms doubling to 30 s by default, jittered.
    pub fn backoff(self, backoff: Backoff) -> Self {
        self.with(|it| it.backoff = backoff)
    }

    /// The longest wait that a server can impose on the connection and its budgets, by
    /// `Retry-After`, a ban or [`Action::Wait`](super::Action::Wait). The default of 7 days
    /// outlasts real bans.
    pub fn max_pause(self, pause: Duration) -> Self {
        self.with(|it| it.pauses.max = pause)
    }

    /// Takes an upgrade that is refused with one of `statuses`, from 400 to 599, to mean a ban:
    /// the connection does not give up, and pauses itself and its budgets. Unless the reply has a
    /// `Retry-After`, the first ban lasts for `pause` and each further one in a row twice as long.
    /// 418 is always a ban, by default from 1 s.
    pub fn ban(self, statuses: impl IntoIterator<Item = u16>, pause: Duration) -> Self {
        let bans = statuses.into_iter().map(|status| (status, pause));
        self.with(|it| it.pauses.bans.extend(bans))
    }

    /// How long a socket must work before the backoff starts over: 10 s by default, so that a
    /// server which accepts and then drops is not hammered.
    pub fn healthy_after(self, time: Duration) -> Self {
        self.with(|it| it.healthy_after = time)
    }

    /// Gives up after this many reconnects in a row with no healthy socket. Zero never reconnects.
    /// `None`, the default, sets no cap.
    pub fn max_reconnects(self, count: impl Into<Option<u32>>) -> Self {
        self.with(|it| it.max_reconnects = count.into())
    }

    /// The time from DNS to an accepted login, 10 s by default. Waits for a budget do not count.
    /// It is also the time that [`Connection::ping`](super::Connection::ping) gives its pong.
    pub fn open_timeout(self, time: Duration) -> Self {
        self.with(|it| it.open_timeout = time)
    }

    /// Pings after this long with no byte received: by default three fifths of `dead_after`, 15 s.
    pub fn ping_after(self, time: Duration) -> Self {
        self.with(|it| it.ping_after = Some(time))
    }

    /// Reconnects after this long with no byte received, or with a write of which the server takes
    /// nothing: by default 10 s more than `ping_after`, 25 s. `None` turns the check off.
    pub fn dead_after(self, time: impl Into<Option<Duration>>) -> Self {
        self.with(|it| it.dead_after = time.into().or(Some(Duration::MAX)))
    }

    /// Reconnects after this long with no data. Pongs are not data, nor is what a protocol calls
    /// anything but [`Meaning::Data`](super::Meaning::Data). `None` by default: quiet can be normal.
    pub fn stale_after(self, time: impl Into<Option<Duration>>) -> Self {
        self.with(|it| it.stale_after = time.into())
    }

    /// The time that closing gives to queued messages and pending calls, and then again to the
    /// closing handshake: 2 s by default.
    pub fn close_timeout(self, time: Duration) -> Self {
        self.with(|it| it.close_timeout = time)
    }

    /// The code for every close but that of `Connection::close` or a protocol violation: 1000 by
    /// default. Some services forget a resumable session on 1000.
    pub fn close_code(self, code: u16) -> Self {
        self.with(|it| it.close_code = code)
    }

    /// Replaces each socket with a new one at this age, ahead of a venue's own cut. `None` by default.
    pub fn rotate_after(self, age: impl Into<Option<Duration>>) -> Self {
        self.with(|it| it.rotate_after = age.into())
    }

    /// How long a rotation waits for both sockets to meet on every topic, 5 s by default.
    pub fn overlap(self, time: Duration) -> Self {
        self.with(|it| it.overlap = time)
    }

    /// How far a full subscriber's queue may grow while somebody waits on the connection, as a
    /// multiple of its size: by 8 times by default. Zero is no reserve.
    ///
    /// Under [`Overflow::wait`](super::Overflow::wait) a full queue stops the reading, and its
    /// subscriber may itself be awaiting a `connect`, `join`, `call`, `ping`, `rotate` or send that
    /// needs the server's answer. So reading goes on into the reserve while such a wait is pending.
    /// If that is used up and the subscriber has not caught up within a second, the waits fail as
    /// `Stalled`. No message is dropped.
    pub fn stall_reserve(self, times: u32) -> Self {
        self.with(|it| it.stall_reserve = times)
    }

    /// The largest message to accept, after inflating: 64 MiB by default, 1 GiB at most.
    pub fn max_message_size(self, bytes: usize) -> Self {
        self.with(|it| it.max_message_size = bytes)
    }

    /// Sends a message that is longer than this in fragments, for a server that limits a frame's
    /// payload. It still costs the budget one message. `None`, the default, sends each as one frame.
    pub fn max_frame_size(self, bytes: impl Into<Option<usize>>) -> Self {
        self.with(|it| it.max_frame_size = bytes.into())
    }

    /// The length of the send queue, 1,024 by default.
    pub fn max_queued_messages(self, count: usize) -> Self {
        self.with(|it| it.max_queued_messages = count)
    }

    /// The size of the send queue, 16 MiB by default. One larger message fits an empty queue.
    pub fn max_queued_bytes(self, bytes: usize) -> Self {
        self.with(|it| it.max_queued_bytes = bytes)
    }

    /// How many calls may be queued or await their reply, 1,024 by default.
    pub fn max_pending_calls(self, count: usize) -> Self {
        self.with(|it| it.max_pending_calls = count)
    }

    pub(crate) fn given_name(&self) -> Option<String> {
        self.0.name.clone()
    }

    /// Checks the ranges, and completes what the actor needs.
    pub(crate) fn validated(self) -> Result<Self, ConfigError> {
        let it = &*self.0;
        it.check_transport()?;
        it.net.validate()?;
        it.backoff.validate()?;
        it.pauses.validate()?;
        CloseFrame::new(it.close_code, "")?;
        ConfigError::nonzero("open_timeout", it.open_timeout)?;
        ConfigError::nonzero("close_timeout", it.close_timeout)?;
        ConfigError::nonzero("max_message_size", it.max_message_size)?;
        ConfigError::nonzero("max_frame_size", it.max_frame_size.unwrap_or(1))?;
        ConfigError::nonzero("max_queued_messages", it.max_queued_messages)?;
        ConfigError::nonzero("max_queued_bytes", it.max_queued_bytes)?;
        ConfigError::nonzero("max_pending_calls", it.max_pending_calls)?;
        let optional = [
            ("dead_after", it.dead_after),
            ("stale_after", it.stale_after),
            ("rotate_after", it.rotate_after),
        ];
        for (setting, time) in optional {
            time.map_or(Ok(()), |time| ConfigError::nonzero(setting, time))?;
        }
        it.liveness().validate()?;
        if it.max_message_size > LARGEST_MESSAGE {
            let (kind, advice) = (ConfigErrorKind::OutOfRange, "must be at most 1 GiB");
            return Err(ConfigError::new("max_message_size", kind, advice));
        }
        let costs = [
            ("control_cost", &it.budget, &it.control_cost),
            ("budget", &it.budget, &Cost::default()),
            ("connect_budget", &it.connect_budget, &Cost::default()),
        ];
        for (setting, budget, cost) in costs {
            if let Some(Err(error)) = budget.as_ref().map(|budget| budget.check(cost)) {
                let advice = error.to_string();
                return Err(ConfigError::new(setting, ConfigErrorKind::Conflict, advice));
            }
        }
        // A protocol can ask for a pause, which needs a budget to act on.
        Ok(match it.protocol.is_some() && it.budget.is_none() {
            true => self.budget(Budget::unlimited()),
            false => self,
        })
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("name", &self.0.name)
            .field("urls", &self.0.urls)
            .field("headers", &Redacted(&self.0.headers))
            .field("net", &self.0.net)
            .finish_non_exhaustive()
    }
}

impl Settings {
    pub(super) fn is_sse(&self) -> bool {
        self.urls[0].schemes() == Schemes::Http
    }

    /// Whether a request that may have reached the server must not be repeated.
    pub(super) fn opens_once(&self) -> bool {
        self.post.is_some() && self.reopen != Some(true)
    }

    /// For sending, and for connecting.
    pub(super) fn budgets(&self) -> [Option<Budget>; 2] {
        [self.budget.clone(), self.connect_budget.clone()]
    }

    pub(super) fn attempt(&self, url: usize) -> Attempt {
        Attempt {
            reconnects: 0,
            must_renew: false,
            is_connected: false,
            url: self.urls[url % self.urls.len()].clone(),
            headers: self.headers.clone(),
            subprotocols: self.subprotocols.clone(),
            last_event_id: None,
            token: None,
            heartbeat: None,
            timeouts: self.liveness(),
        }
    }

    /// Refuses the settings that would be ignored.
    fn check_transport(&self) -> Result<(), ConfigError> {
        let sending = [
            ("protocol", self.protocol.is_some()),
            ("on_open", !self.on_open.is_empty()),
            ("subprotocol", !self.subprotocols.is_empty()),
            ("ping_after", self.ping_after.is_some()),
            ("max_frame_size", self.max_frame_size.is_some()),
        ];
        let rotates = self.rotate_after.is_some_and(|age| age != Duration::MAX);
        let (setting, advice) = match sending.into_iter().find(|(_, is_set)| *is_set) {
            Some((setting, _)) if self.is_sse() => (setting, ONLY_WEBSOCKET),
            _ if self.post.is_some() && !self.is_sse() => {
                ("post", "is only for server-sent events")
            }
            _ if self.reopen.is_some() && self.post.is_none() => ("reopen", "needs `post`"),
            _ if rotates && self.opens_once() => ("rotate_after", "needs `reopen` with `post`"),
            _ => return Ok(()),
        };
        Err(ConfigError::new(setting, ConfigErrorKind::Conflict, advice))
    }

    fn liveness(&self) -> LivenessTimeouts {
        let margin = Duration::from_secs(10);
        let (ping_after, dead_after) = match (self.ping_after, self.dead_after) {
            (Some(ping), Some(dead)) => (ping, dead),
            (None, Some(dead)) => (dead / 5 * 3, dead),
            (Some(ping), None) => (ping, ping.saturating_add(margin)),
            (None, None) => (Duration::from_secs(15), Duration::from_secs(25)),
        };
        LivenessTimeouts {
            ping_after,
            dead_after,
        }
    }
}
