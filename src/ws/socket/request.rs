//! One attempt at a feed of server-sent events, from the budgets to a checked reply.

use std::{cell::Cell, sync::Arc, time::Duration};

use ::http::{
    HeaderMap, HeaderValue, Method, StatusCode,
    header::{ACCEPT, ACCEPT_ENCODING, AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, USER_AGENT},
};
use bytes::Bytes;
use tokio::time::Instant;

use super::dial::{Counted, Upgraded, acquire, prepare, within};
use crate::{
    limit::{Cost, Grant, after},
    net::{
        self, Address, Dialer, Purpose, Stream, decompress,
        h1::{Head, Link},
        redirect::{self, RedirectError},
        sse::{MEDIA_TYPE, is_event_stream},
    },
    ws::{
        Attempt, Config, Error, ErrorKind, Initiator, Rejection, Stage,
        config::Settings,
        machine::{Dial, Ending},
        sse::{BodyStream, LAST_EVENT_ID, Resume},
        wire::handshake::Agreed,
    },
};

const MAX_REDIRECTS: u32 = 10;

/// The request as it stands after the redirects so far.
struct Hop {
    url: Address,
    headers: HeaderMap,
    /// `None` for a GET.
    body: Option<Bytes>,
    dialer: Dialer,
    redirects: u32,
}

pub(super) async fn request(
    config: Config,
    dial: Dial,
    last_id: Option<Arc<str>>,
    busy_poll_for: Duration,
) -> Result<Upgraded, Ending> {
    let wrote = Cell::new(false);
    open(&config, dial, last_id, busy_poll_for, &wrote)
        .await
        .map_err(|error| {
            let status = error.rejection().map(Rejection::status);
            let mut ending = Ending::broken(error.of_events());
            ending.stop = wrote.get() && config.0.opens_once();
            if status == Some(StatusCode::NO_CONTENT) {
                (ending.initiator, ending.is_finished) = (Initiator::Server, true);
            }
            ending
        })
}

/// `wrote` is set before the first byte of a request leaves.
async fn open(
    config: &Config,
    dial: Dial,
    last_id: Option<Arc<str>>,
    busy_poll_for: Duration,
    wrote: &Cell<bool>,
) -> Result<Upgraded, Error> {
    let settings = &*config.0;
    let mut grants = acquire_both(settings).await?;
    let mut attempt = settings.attempt(dial.url);
    (attempt.reconnects, attempt.must_renew) = (dial.reconnects, dial.must_renew);
    attempt.last_event_id = last_id;
    let attempt = prepare(config, attempt).await?;
    let mut hop = Hop::first(settings, &attempt)?;
    hop.dialer = hop.dialer.busy_poll_for(busy_poll_for);
    loop {
        let counted = grants.map(Counted);
        let deadline = after(Instant::now(), settings.open_timeout);
        let dialing = hop.dialer.dial(hop.url.origin(), Purpose::Http1);
        let dialed = within(deadline, Stage::Dial, ErrorKind::Dial, dialing).await?;
        let (remote, opening) = (dialed.remote, dialed.peer.clone().handshake());
        let (url, method, body) = (&hop.url, hop.method(), hop.body.clone());
        let link = Link::new(dialed);
        let asking = link.exchange(
            url.origin(),
            &method,
            url.target(),
            &hop.headers,
            body,
            wrote,
        );
        let (head, body) = within(deadline, Stage::Upgrade, ErrorKind::Handshake, asking).await?;
        drop(counted);
        if redirect::is_redirect(head.status, &head.headers) {
            drop((body, opening.finish()));
            hop.follow(&head, settings)
                .map_err(|error| format!("a redirect was not followed: {error}"))
                .map_err(|detail| Error::new(ErrorKind::Handshake, detail))?;
            grants = acquire_both(settings).await?;
            continue;
        }
        if head.status != StatusCode::OK {
            let rejection = Rejection::new(head.status, head.headers, net::excerpt(body).await);
            return Err(Error::new(ErrorKind::Rejected, rejection));
        }
        check_type(&head.headers)?;
        return Ok(Upgraded {
            config: config.clone(),
            resumed_from: Resume::id_in(&hop.headers),
            attempt,
            stream: Stream::boxed(BodyStream::new(&head.headers, body)),
            leftover: Bytes::new(),
            status: head.status,
            headers: head.headers,
            agreed: Agreed::default(),
            remote,
            peer: opening.finish(),
            time_left: Duration::ZERO,
        });
    }
}

/// A request is both something that is sent, and a connection.
async fn acquire_both(settings: &Settings) -> Result<[Option<Grant>; 2], Error> {
    let [sending, connecting] = settings.budgets();
    let sending = sending.filter(|it| !connecting.as_ref().is_some_and(|other| it.is_same(other)));
    // The scarcer comes first, so that other senders are not kept waiting for it too.
    let connecting = acquire(&connecting, Cost::default()).await?;
    Ok([connecting, acquire(&sending, Cost::default()).await?])
}

/// A login page would otherwise read as a feed that never has an event.
fn check_type(headers: &HeaderMap) -> Result<(), Error> {
    let found = match headers.get(CONTENT_TYPE) {
        Some(name) if is_event_stream(name) => return Ok(()),
        Some(name) => format!("{:.64}", name.as_bytes().escape_ascii().to_string()),
        None => "missing".into(),
    };
    let detail = format!("the content type is {found}, and must be {MEDIA_TYPE}");
    Err(Error::new(ErrorKind::Handshake, detail))
}

impl Hop {
    fn first(settings: &Settings, attempt: &Attempt) -> Result<Self, Error> {
        let mut headers = attempt.headers.clone();
        // The config's is only where to begin, but a hook's has the last word.
        if headers.get(LAST_EVENT_ID) == settings.headers.get(LAST_EVENT_ID) {
            headers.remove(LAST_EVENT_ID);
            match attempt.last_event_id().map(Resume::header_for) {
                Some(Some(id)) => _ = headers.insert(LAST_EVENT_ID, id),
                Some(None) => tracing::warn!("not resuming: no header can carry the event's ID"),
                None => {}
            }
        }
        if let Some(credentials) = attempt.url.basic_auth() {
            headers.entry(AUTHORIZATION).or_insert(credentials);
        }
        if settings.post.is_some() {
            let json = HeaderValue::from_static("application/json");
            headers.entry(CONTENT_TYPE).or_insert(json);
        }
        add_defaults(&mut headers, settings);
        let dialer = Dialer::new(&settings.net);
        Ok(Self {
            url: attempt.url.clone(),
            headers,
            body: settings.post.clone(),
            dialer: dialer.map_err(|error| Error::new(ErrorKind::Dial, error))?,
            redirects: 0,
        })
    }

    fn method(&self) -> Method {
        self.body.as_ref().map_or(Method::GET, |_| Method::POST)
    }

    fn follow(&mut self, reply: &Head, settings: &Settings) -> Result<(), RedirectError> {
        if self.redirects == MAX_REDIRECTS {
            return Err(RedirectError::TooMany(MAX_REDIRECTS));
        }
        let from = self.url.origin();
        let next = redirect::locate(&format!("{from}{}", self.url.target()), &reply.headers)?;
        if from.secure() && !next.origin().secure() {
            return Err(RedirectError::Insecure);
        }
        if redirect::only_fetches(reply.status, &self.method()) {
            self.body = None;
            self.headers.remove(CONTENT_TYPE);
        }
        // Any other header of the user's may be a secret.
        if next.origin() != from {
            let harmless = [LAST_EVENT_ID, CONTENT_TYPE, USER_AGENT].into_iter();
            let kept = harmless.filter_map(|name| Some((name.clone(), self.headers.remove(name)?)));
            self.headers = kept.collect();
            add_defaults(&mut self.headers, settings);
            self.dialer = self.dialer.without_client_cert();
        }
        (self.url, self.redirects) = (next, self.redirects + 1);
        Ok(())
    }
}

fn add_defaults(headers: &mut HeaderMap, settings: &Settings) {
    // Many servers and proxies hold compressed events back until a buffer is full.
    let encodings = match settings.deflate {
        true => decompress::ACCEPT_ENCODING,
        false => "identity",
    };
    for (name, value) in [
        (ACCEPT, MEDIA_TYPE),
        (ACCEPT_ENCODING, encodings),
        (CACHE_CONTROL, "no-cache"),
        (USER_AGENT, net::USER_AGENT),
    ] {
        (headers.entry(name)).or_insert(HeaderValue::from_static(value));
    }
}
