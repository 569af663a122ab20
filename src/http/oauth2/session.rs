//! One user's grant: getting it, and keeping its token fresh.

use std::{fmt, sync::Arc, time::Duration};

use ::http::HeaderValue;
use ::oauth2::{CsrfToken, PkceCodeChallenge};
use futures::{FutureExt, channel::oneshot, future::Shared};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Config, Error, Token, endpoint::Endpoint};
use crate::{
    http::{self, ErrorKind, Host, Outcome, target::split_query},
    limit::after,
    net,
    supervise::guarded,
};

/// How long a failed refresh is the answer, so that a burst of requests does not repeat it.
const FAILURE_STANDS: Duration = Duration::from_secs(1);

/// One user's grant, for [`Auth::oauth2`](crate::http::Auth::oauth2). Clones share its token.
#[derive(Clone)]
pub struct Session(Arc<Inner>);

struct Inner {
    endpoint: Endpoint,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    token: Option<Token>,
    /// Rises whenever the token is replaced, so that news about an old one is ignored.
    number: u64,
    refresh_at: Option<Instant>,
    /// The server has refused the token.
    discarded: bool,
    refreshing: Option<Refresh>,
    failed: Option<(Instant, Error)>,
}

impl Session {
    /// A session with no token yet, whose token requests go through `host`.
    ///
    /// Give it a host of its own, even for the same origin: requests that wait for a token hold
    /// their places in flight, and could leave none for the refresh.
    pub fn new(config: Config, host: &Host) -> Self {
        Self(Arc::new(Inner {
            endpoint: Endpoint::new(config, host.detached()),
            state: Mutex::default(),
        }))
    }

    /// Begins an authorization, with a new state and PKCE verifier.
    pub fn authorize(&self) -> Authorization {
        let Endpoint { config, client, .. } = &self.0.endpoint;
        let mut request = client.authorize_url(CsrfToken::new_random);
        for (name, value) in &config.params {
            request = request.add_extra_param(name, value);
        }
        let mut verifier = None;
        if config.pkce {
            let (challenge, secret) = PkceCodeChallenge::new_random_sha256_len(48);
            (request, verifier) = (
                request.set_pkce_challenge(challenge),
                Some(secret.into_secret()),
            );
        }
        let (url, state) = request.add_scopes(config.scopes.clone()).url();
        Authorization {
            url: url.into(),
            state: state.into_secret(),
            verifier,
        }
    }

    /// Checks the URL that the user was sent back to, or just its path and query, and exchanges
    /// the code in it for a token.
    pub async fn complete(&self, pending: &Authorization, callback: &str) -> Result<Token, Error> {
        let query = split_query(callback.split('#').next().unwrap_or_default()).1;
        let field = |name| {
            let mut pairs = url::form_urlencoded::parse(query.as_bytes());
            pairs
                .find(|pair| pair.0 == name)
                .map(|pair| pair.1.into_owned())
        };
        if !field("state").is_some_and(|state| same_secret(&state, &pending.state)) {
            return Err(Error::StateMismatch);
        }
        if let Some(code) = field("error") {
            return Err(Error::Refused { code });
        }
        let code = field("code").ok_or(Error::NoCode)?;
        let token = self
            .0
            .endpoint
            .exchange(&code, pending.verifier.as_deref())
            .await?;
        self.set_token(Some(token.clone()));
        self.announce(Some(&token));
        Ok(token)
    }

    /// Restores a token that was saved, or with `None` forgets the present one.
    pub fn set_token(&self, token: Option<Token>) {
        self.0
            .state
            .lock()
            .replace(token, self.0.endpoint.config.margin);
    }

    /// The token, refreshed first if it is about to expire or has been refused.
    pub async fn token(&self) -> Result<Token, Error> {
        self.current().await.map(|(_, token)| token)
    }

    /// The `Authorization` value, with the number by which to [`discard`](Self::discard) it.
    pub(in crate::http) async fn bearer(&self) -> Result<(u64, HeaderValue), Error> {
        let (number, token) = self.current().await?;
        let header = net::header("authorization", &format!("Bearer {}", token.access_token()));
        Ok((
            number,
            header.map_err(|_| Error::Malformed { source: None })?.1,
        ))
    }

    /// The server has refused this token. Says whether another can be had.
    pub(in crate::http) fn discard(&self, number: u64) -> bool {
        let mut state = self.0.state.lock();
        let renewable = state
            .token
            .as_ref()
            .is_some_and(|t| t.refresh_token.is_some());
        state.discarded |= renewable && state.number == number;
        renewable || state.number != number
    }

    async fn current(&self) -> Result<(u64, Token), Error> {
        let refreshed = match self.refresh_if_due() {
            Ok(Some(refresh)) => refresh.await.unwrap_or_else(|_| {
                let gone = http::Error::new(ErrorKind::ShuttingDown, Outcome::Unknown);
                Err(Error::Request(gone))
            }),
            other => other.map(drop),
        };
        // If an early refresh fails, the old token serves for as long as it lasts.
        let state = self.0.state.lock();
        let lasts = |token: &&Token| token.time_left().is_none_or(|left| !left.is_zero());
        match state
            .token
            .as_ref()
            .filter(|_| !state.discarded)
            .filter(lasts)
        {
            Some(token) => Ok((state.number, token.clone())),
            None => Err(refreshed.err().unwrap_or(Error::Unauthorized)),
        }
    }

    fn refresh_if_due(&self) -> Result<Option<Refresh>, Error> {
        let (mut state, now) = (self.0.state.lock(), Instant::now());
        let due = state.discarded || state.refresh_at.is_some_and(|at| at <= now);
        let secret = state
            .token
            .as_ref()
            .filter(|_| due)
            .and_then(|t| t.refresh_token.clone());
        let Some(secret) = secret else {
            return Ok(None);
        };
        if let Some((_, error)) = state.failed.as_ref().filter(|(until, _)| now < *until) {
            return Err(error.clone());
        }
        if state.refreshing.is_none() {
            let (done, refresh) = oneshot::channel();
            state.refreshing = Some(refresh.shared());
            // A task of its own: if the caller gave up half way, a rotated token would be lost.
            let (session, number) = (self.clone(), state.number);
            let refresh = async move { _ = done.send(session.refresh(secret, number).await) };
            self.0.endpoint.host.shared.runtime.spawn(refresh);
        }
        Ok(state.refreshing.clone())
    }

    async fn refresh(&self, secret: String, number: u64) -> Result<(), Error> {
        let result = self.0.endpoint.refresh(secret.clone()).await;
        let mut state = self.0.state.lock();
        if state.number != number {
            return Ok(());
        }
        let (token, result) = match result {
            Ok(mut token) => {
                // A server that does not rotate refresh tokens leaves this one out.
                token.refresh_token.get_or_insert(secret);
                (Some(token), Ok(()))
            }
            Err(Error::Refused { code }) if code == "invalid_grant" => {
                (None, Err(Error::Refused { code }))
            }
            Err(error) => {
                state.refreshing = None;
                state.failed = Some((after(Instant::now(), FAILURE_STANDS), error.clone()));
                return Err(error);
            }
        };
        state.replace(token.clone(), self.0.endpoint.config.margin);
        drop(state);
        self.announce(token.as_ref());
        result
    }

    fn announce(&self, token: Option<&Token>) {
        if let Some(hook) = &self.0.endpoint.config.on_token
            && let Err(panic) = guarded(|| hook(token))
        {
            let inbox = &self.0.endpoint.host.shared.inbox;
            inbox.push(http::inbox::Command::HookPanicked(panic));
        }
    }
}

type Refresh = Shared<oneshot::Receiver<Result<(), Error>>>;

impl State {
    fn replace(&mut self, token: Option<Token>, margin: Duration) {
        let left = token.as_ref().and_then(Token::time_left);
        *self = Self {
            token,
            number: self.number + 1,
            refresh_at: left.map(|left| after(Instant::now(), left - margin.min(left / 2))),
            ..Self::default()
        };
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("config", &self.0.endpoint.config)
            .finish_non_exhaustive()
    }
}

/// An authorization that the user has yet to give. Keep it for [`Session::complete`].
pub struct Authorization {
    url: String,
    state: String,
    verifier: Option<String>,
}

impl Authorization {
    /// The page to send the user to.
    pub fn url(&self) -> &str {
        &self.url
    }
}

impl fmt::Debug for Authorization {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authorization").finish_non_exhaustive()
    }
}

/// Takes the same time wherever the two differ.
fn same_secret(a: &str, b: &str) -> bool {
    a.len() == b.len()
        && a.bytes()
            .zip(b.bytes())
            .fold(0, |diff, (a, b)| diff | (a ^ b))
            == 0
}
