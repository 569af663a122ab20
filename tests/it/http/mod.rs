//! HTTP hosts.

mod admission;
mod auth;
mod budgets;
mod cancelling;
#[cfg(feature = "cookies")]
mod cookies;
mod deadlines;
mod decoding;
mod faults;
mod http2;
mod lifecycle;
mod messages;
#[cfg(feature = "oauth2")]
mod oauth2;
mod pool;
mod redirects;
mod requests;
mod retries;
mod secrets;
mod sse;
mod streaming;

use std::time::Duration;

use actix::{Actor, Context, Handler, Message, Recipient};
use actix_tether::{
    Manager,
    http::{Config, Error, ErrorKind, Host, Outcome},
    testkit::{Reply, Request, Venue},
};
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use tokio::time::Instant;

const fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

const fn millis(n: u64) -> Duration {
    Duration::from_millis(n)
}

fn venue(script: impl FnMut(&Request) -> Reply + 'static) -> Venue {
    Venue::builder().on_request(script).build()
}

/// Answers `/never` never, `/slow` after a second, `/404` with that status, and the rest with `ok`.
fn by_path(request: &Request) -> Reply {
    match request.path() {
        "/never" => Reply::never(),
        "/reset" => Reply::reset(),
        "/slow" => Reply::ok("ok").after(secs(1)),
        path => path[1..].parse().map_or(Reply::ok("ok"), Reply::status),
    }
}

fn config(venue: &Venue) -> Config {
    Config::new(&venue.http_url("")).unwrap().net(venue.net())
}

/// A host under a manager of its own.
async fn start(config: Config) -> Host {
    Manager::start().host(config).await.unwrap()
}

fn targets(venue: &Venue) -> Vec<String> {
    let requests = venue.record().requests();
    requests
        .iter()
        .map(|request| request.target().into())
        .collect()
}

async fn received(venue: &Venue, count: usize) {
    venue.until(|record| record.requests().len() >= count).await;
}

#[track_caller]
fn failure<T: std::fmt::Debug>(result: Result<T, Error>) -> (ErrorKind, Outcome) {
    let error = result.unwrap_err();
    (error.kind(), error.outcome())
}

/// An error with all its causes.
fn chain(error: &dyn std::error::Error) -> String {
    let cause = error.source().map(|cause| format!(": {}", chain(cause)));
    format!("{error}{}", cause.unwrap_or_default())
}

/// Timers round up to the millisecond.
#[track_caller]
fn assert_elapsed(since: Instant, expected: Duration) {
    let elapsed = since.elapsed();
    assert!(
        (expected..expected + millis(10)).contains(&elapsed),
        "{elapsed:?}"
    );
}

fn traced(subscriber: impl tracing::Subscriber + Send + Sync, test: impl FnOnce()) {
    // With just one dispatcher alive, another thread can cache "never" for a call site.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    tracing::subscriber::with_default(subscriber, test);
}

/// An actor that passes on what it gets.
fn mailbox<M: Message<Result = ()> + Send + 'static>() -> (Recipient<M>, UnboundedReceiver<M>) {
    struct Relay<M>(UnboundedSender<M>);

    impl<M: 'static> Actor for Relay<M> {
        type Context = Context<Self>;
    }

    impl<M: Message<Result = ()> + 'static> Handler<M> for Relay<M> {
        type Result = ();

        fn handle(&mut self, message: M, _: &mut Context<Self>) {
            let _ = self.0.unbounded_send(message);
        }
    }

    let (sender, receiver) = unbounded();
    (Relay(sender).start().recipient(), receiver)
}
