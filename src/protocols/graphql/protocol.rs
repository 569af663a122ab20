//! One socket's side of `graphql-transport-ws`.
//!
//! An operation's id is `q` for a call or `s` for a join, then the connection's id of the request.

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet},
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json, value::RawValue};

use super::{Errors, Operation};
use crate::{
    BoxError, ConfigError,
    protocols::Login,
    ws::{Action, Config, Items, Meaning, Message, Payload, Protocol, Rules, Session},
};

const UNAUTHORIZED: u16 = 4401;
const FORBIDDEN: u16 = 4403;
const SUBPROTOCOL_NOT_ACCEPTABLE: u16 = 4406;

/// The options of `graphql-transport-ws`, which [`configure`](Self::configure) makes a connection's
/// [`Protocol`].
///
/// ```
/// use actix_tether::{protocols::graphql::GraphQl, ws};
/// use serde_json::json;
///
/// let config = GraphQl::new()
///     .with_login(|session| Ok(json!({ "token": session.token().ok_or("no token")? })))
///     .configure(ws::Config::new("wss://example.com/graphql")?)?
///     .before_attempt(async |attempt| Ok(attempt.token("a fresh token")));
/// # Ok::<(), actix_tether::BoxError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct GraphQl {
    rules: Rules,
    login: Option<Login>,
}

#[derive(Clone, Default)]
struct Socket {
    options: GraphQl,
    /// Whether any socket's login was accepted.
    has_worked: Arc<AtomicBool>,
    subscriptions: HashMap<u64, Subscription>,
    ids: HashMap<String, u64>,
    /// The calls that have had a result, and no `complete` yet.
    answered: HashSet<u64>,
}

#[derive(Clone)]
struct Subscription {
    topic: String,
    has_begun: bool,
}

#[derive(Deserialize)]
struct Incoming<'a> {
    r#type: Kind,
    #[serde(borrow)]
    id: Option<Cow<'a, str>>,
    #[serde(borrow)]
    payload: Option<&'a RawValue>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    ConnectionAck,
    Ping,
    Pong,
    Next,
    Error,
    Complete,
    #[serde(other)]
    Unknown,
}

impl GraphQl {
    /// With no login payload. The server does not confirm a subscription, so one counts as
    /// confirmed at its first result, or after 1 s with no error.
    pub fn new() -> Self {
        Self {
            rules: Rules::new().silent_joins(Duration::from_secs(1)),
            login: None,
        }
    }

    /// Makes the payload of each socket's `connection_init`, which must be an object.
    ///
    /// A socket can log in only once, so a renewal moves to a new one. If the server closes with
    /// 4401 or 4403, a connection that has never worked stops, and any other tries again with
    /// [`must_renew`](crate::ws::Attempt::must_renew).
    pub fn with_login(
        mut self,
        payload: impl Fn(&Session) -> Result<Value, BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.login = Some(Arc::new(payload));
        self
    }

    /// Changes timeouts, costs and retries. A request always names one topic. With
    /// [`Rules::heartbeat`], a `ping` message is sent at that period.
    pub fn with_rules(mut self, change: impl FnOnce(Rules) -> Rules) -> Self {
        self.rules = change(self.rules);
        self
    }

    /// Makes this the protocol of `config`, and offers the subprotocol that the server requires.
    ///
    /// # Errors
    ///
    /// As [`Config::subprotocol`].
    pub fn configure(self, config: Config) -> Result<Config, ConfigError> {
        let socket = Socket {
            options: self,
            ..Socket::default()
        };
        let config = config.subprotocol("graphql-transport-ws")?;
        Ok(config.protocol(move || socket.clone()))
    }
}

impl Socket {
    fn read_call(
        &mut self,
        id: u64,
        kind: Kind,
        result: &str,
        items: &mut Items,
        session: &mut Session,
    ) {
        let is_first = match kind {
            Kind::Next => self.answered.insert(id),
            _ => !self.answered.remove(&id),
        };
        if is_first {
            items.push(Meaning::reply(id)).text(result);
        } else if kind == Kind::Next {
            // A subscription was run as a call, and nobody is there for the rest of it.
            session.send(complete('q', id));
        }
    }

    fn read_join(
        &mut self,
        id: u64,
        kind: Kind,
        result: &str,
        items: &mut Items,
        session: &mut Session,
    ) {
        let Some(subscription) = self.subscriptions.get_mut(&id) else {
            return;
        };
        let errors = || serde_json::from_str::<Errors>(result).ok();
        if kind == Kind::Next {
            // One that cannot begin, as with a bad variable, gets errors with no data as its result.
            let is_first = !std::mem::replace(&mut subscription.has_begun, true);
            if !(is_first && lacks_data(result) && errors().is_some()) {
                items.data(&subscription.topic).text(result);
                return;
            }
            session.send(complete('s', id));
        }
        let topic = std::mem::take(&mut subscription.topic);
        self.subscriptions.remove(&id);
        self.ids.remove(&topic);
        match (kind, errors()) {
            (Kind::Complete, _) => session.complete(topic),
            (_, Some(errors)) => session.refuse(topic, errors.to_string()),
            (_, None) => session.refuse(topic, "a malformed error"),
        }
    }
}

impl Protocol for Socket {
    fn rules(&self) -> Rules {
        self.options.rules.clone().topics_per_request(1)
    }

    fn login(&mut self, session: &mut Session) -> Result<Option<Payload>, BoxError> {
        let mut init = json!({ "type": "connection_init" });
        if let Some(payload) = &self.options.login {
            init["payload"] = payload(session)?;
            if !init["payload"].is_object() {
                return Err("the login payload must be a JSON object".into());
            }
        }
        Ok(Some(init.into()))
    }

    fn renew(&mut self, session: &mut Session) -> Result<Option<Payload>, BoxError> {
        if self.options.login.is_some() {
            session.act(Action::Rotate);
        }
        Ok(None)
    }

    fn join(&mut self, topics: &[&str], session: &mut Session) -> Option<Payload> {
        let (topic, id) = (*topics.first()?, session.request_id());
        if let Some(old) = self.ids.insert(topic.into(), id) {
            self.subscriptions.remove(&old);
            session.send(complete('s', old));
        }
        let subscription = Subscription {
            topic: topic.into(),
            has_begun: false,
        };
        self.subscriptions.insert(id, subscription);
        Some(match is_operation(topic) {
            true => subscribe('s', id, topic),
            false => subscribe('s', id, Operation::new(topic).as_ref()),
        })
    }

    fn leave(&mut self, topics: &[&str], _: &mut Session) -> Option<Payload> {
        let id = self.ids.remove(*topics.first()?)?;
        self.subscriptions.remove(&id);
        Some(complete('s', id))
    }

    fn heartbeat(&mut self, _: &mut Session) -> Option<Payload> {
        Some(r#"{"type":"ping"}"#.into())
    }

    fn call(&mut self, request: &str, session: &mut Session) -> Result<Payload, BoxError> {
        match is_operation(request) {
            true => Ok(subscribe('q', session.request_id(), request)),
            false => Err("a call must be a JSON object with a `query`".into()),
        }
    }

    fn abandon(&mut self, id: u64, session: &mut Session) {
        session.send(complete('q', id));
    }

    fn read_frame(
        &mut self,
        frame: &Message,
        items: &mut Items,
        session: &mut Session,
    ) -> Result<(), BoxError> {
        let Incoming {
            r#type: kind,
            id,
            payload,
        } = frame.json()?;
        let payload = payload.map_or("{}", RawValue::get);
        let result: Cow<str> = match kind {
            Kind::Next | Kind::Complete => payload.into(),
            Kind::Error => format!(r#"{{"errors":{payload}}}"#).into(),
            Kind::ConnectionAck => {
                self.has_worked.store(true, Ordering::Relaxed);
                session.logged_in();
                return Ok(());
            }
            Kind::Ping => {
                session.send(r#"{"type":"pong"}"#);
                return Ok(());
            }
            Kind::Pong => return Ok(()),
            Kind::Unknown => {
                items.push(Meaning::Other);
                return Ok(());
            }
        };
        let id = id.ok_or("a result has no id")?;
        let number = id.get(1..).and_then(|it| it.parse::<u64>().ok());
        match (id.get(..1), number.filter(|it| *it <= session.request_id())) {
            (Some("q"), Some(id)) => self.read_call(id, kind, &result, items, session),
            (Some("s"), Some(id)) => self.read_join(id, kind, &result, items, session),
            _ => _ = items.push(Meaning::Other),
        }
        Ok(())
    }

    fn closed(&mut self, code: u16, _: &str) -> Action {
        match code {
            UNAUTHORIZED | FORBIDDEN if self.has_worked.load(Ordering::Relaxed) => Action::Renew,
            UNAUTHORIZED | FORBIDDEN | SUBPROTOCOL_NOT_ACCEPTABLE => Action::Stop,
            _ => Action::Retry,
        }
    }
}

impl Default for GraphQl {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for GraphQl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GraphQl").finish_non_exhaustive()
    }
}

fn is_operation(text: &str) -> bool {
    fields(text).is_some_and(|it| it.contains_key("query"))
}

fn lacks_data(result: &str) -> bool {
    fields(result).is_some_and(|it| !it.contains_key("data"))
}

fn fields(object: &str) -> Option<HashMap<String, IgnoredAny>> {
    serde_json::from_str(object).ok()
}

fn subscribe(prefix: char, id: u64, operation: &str) -> Payload {
    format!(r#"{{"type":"subscribe","id":"{prefix}{id}","payload":{operation}}}"#).into()
}

fn complete(prefix: char, id: u64) -> Payload {
    format!(r#"{{"type":"complete","id":"{prefix}{id}"}}"#).into()
}
