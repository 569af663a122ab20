//! One connection to the broker, which is never re-established.
//!
//! When `async-nats` reconnects, it loses what was being written and sends what was queued behind
//! it. That would store a relay's records out of order, so we start again on a new link instead.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use async_nats::{
    Auth, AuthError, Client, ConnectErrorKind, ConnectOptions, Event,
    jetstream::{self, kv, stream},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{Broker, Error, broker::Server};
use crate::{BoxError, limit::Backoff};

/// The longest that the broker may take over any one step.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// Holds shared budgets, and the places of remote subscriptions.
const BUCKET: &str = "tether";

#[derive(Clone)]
pub(super) struct Link {
    pub(super) client: Client,
    pub(super) jetstream: jetstream::Context,
    broken: watch::Receiver<bool>,
}

impl Link {
    /// Tries each server once.
    pub(super) async fn open(broker: &Broker) -> Result<Self, Error> {
        let (servers, mut failure) = (&broker.servers, None);
        let first = fastrand::usize(..servers.len());
        for server in servers[first..].iter().chain(&servers[..first]) {
            match Self::open_at(broker, server).await {
                Ok(link) => return Ok(link),
                Err(error) => failure = Some(error),
            }
        }
        Err(failure.expect("a broker has a server"))
    }

    /// Runs `work`, unless the link breaks first.
    pub(super) async fn guard<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let mut broken = self.broken.clone();
        tokio::select! {
            biased;
            result = work => result,
            _ = broken.wait_for(|broken| *broken) => Err(Error::unreachable("the link broke")),
        }
    }

    /// Opens our key-value bucket, creating it if need be.
    pub(super) async fn bucket(&self, broker: &Broker) -> Result<kv::Store, Error> {
        if let Ok(store) = answer(self.jetstream.get_key_value(BUCKET)).await {
            return Ok(store);
        }
        // `create_key_value` first asks for the account, and cannot parse a 2.9 server's answer.
        let config = stream::Config {
            name: format!("KV_{BUCKET}"),
            subjects: vec![format!("$KV.{BUCKET}.>")],
            max_messages_per_subject: 1,
            discard: stream::DiscardPolicy::New,
            allow_rollup: true,
            deny_delete: true,
            num_replicas: broker.replicas,
            ..stream::Config::default()
        };
        // Someone else may have created it in between.
        let created = answer(self.jetstream.create_stream(config)).await;
        let store = answer(self.jetstream.get_key_value(BUCKET)).await;
        store.map_err(|error| created.err().unwrap_or(error))
    }

    async fn open_at(broker: &Broker, server: &Server) -> Result<Self, Error> {
        let mut auth = Auth::new();
        match server.password.clone() {
            None => auth.token = server.user.clone(),
            password => (auth.username, auth.password) = (server.user.clone(), password),
        }
        // The client always tries once to reconnect. Withholding the login makes that fail.
        let used = AtomicBool::new(false);
        let login = move |_| {
            std::future::ready(match used.swap(true, Ordering::Relaxed) {
                false => Ok(auth.clone()),
                true => Err(AuthError::new("this link is being replaced")),
            })
        };
        let (alarm, broken) = watch::channel(false);
        let mut options = ConnectOptions::with_auth_callback(login)
            .name("actix-tether")
            .max_reconnects(1)
            .ignore_discovered_servers()
            .event_callback(move |event| {
                if matches!(event, Event::Disconnected | Event::Closed) {
                    alarm.send_replace(true);
                }
                std::future::ready(())
            });
        if let Some(path) = broker.ca_file.clone() {
            options = options.add_root_certificates(path).require_tls(true);
        }
        if let Some((cert, key)) = broker.client_cert.clone() {
            options = options.add_client_certificate(cert, key).require_tls(true);
        }
        let client = timeout(PATIENCE, options.connect(server.url.as_str())).await;
        let client = client
            .map_err(Error::unreachable)?
            .map_err(|error| match error.kind() {
                ConnectErrorKind::AuthorizationViolation | ConnectErrorKind::Tls => {
                    Error::refused(error)
                }
                _ => Error::unreachable(error),
            })?;
        if !client.server_info().jetstream {
            return Err(Error::refused(
                "JetStream is off: start nats-server with -js",
            ));
        }
        // Our own deadline comes first, so that silence is told apart from a refusal.
        let mut jetstream = jetstream::new(client.clone());
        jetstream.set_timeout(2 * PATIENCE);
        Ok(Self {
            client,
            jetstream,
            broken,
        })
    }
}

/// Waits for the broker's answer to one request.
pub(super) async fn answer<T, E: Into<BoxError>>(
    request: impl IntoFuture<Output = Result<T, E>>,
) -> Result<T, Error> {
    let answer = timeout(PATIENCE, request).await;
    answer.map_err(Error::unreachable)?.map_err(Error::refused)
}

/// Paces the attempts to get a link back, and logs an outage once.
#[derive(Default)]
pub(super) struct Outage {
    failures: u32,
}

impl Outage {
    /// Call it when the broker has done some real work, not merely accepted a link.
    pub(super) fn end(&mut self) {
        self.failures = 0;
    }

    pub(super) fn failures(&self) -> u32 {
        self.failures
    }

    /// The waits stay short, since a remote subscription takes a relay's silence for its death.
    pub(super) async fn wait(&mut self, name: &str, error: &Error) {
        self.failures = self.failures.saturating_add(1);
        if self.failures == 1 {
            tracing::warn!(name, %error, "lost the NATS broker; trying again");
        }
        let backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
        sleep(backoff.delay(self.failures, &mut fastrand::Rng::new())).await;
    }
}
