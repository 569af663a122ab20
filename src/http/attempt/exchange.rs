//! The steps of one attempt: get a connection, sign, send, read the reply.

use std::{
    borrow::Cow, cell::Cell, future::poll_fn, pin::pin, rc::Rc, sync::Arc, task::Poll,
    time::Duration,
};

use ::http::{HeaderMap, HeaderValue, header};
use bytes::Bytes;
use tokio::{task::coop::consume_budget, time::Instant};

use super::{
    idle_timeout,
    transfer::{Stall, Transfer},
};
use crate::{
    bounded::extend_within,
    http::{
        Attempt, Config, ErrorKind, Response, Timings, Verdict,
        auth::Scheme,
        error::Failure,
        pool::{Body, LinkState, Message, Pool},
        request::redirect::is_redirect,
        response::stream::Sink,
        send::{Command, Job, Shared},
    },
    limit::{Estimate, Grant, after},
    net::{
        BanStreak,
        decompress::{DecodeError, Decoder},
    },
};

/// How much of a redirect's body is read in order to keep its connection.
const MAX_DISCARDED: usize = 64 * 1024;

/// A config, with what is made from it. An attempt keeps the one that it began with.
pub(in crate::http) struct AttemptContext {
    pub(in crate::http) config: Config,
    pub(in crate::http) pool: Rc<Pool>,
    pub(in crate::http) bans: Cell<BanStreak>,
    /// The stock headers, overlaid with the config's.
    headers: HeaderMap,
    /// The same, with fixed credentials.
    signed_headers: HeaderMap,
}

impl AttemptContext {
    pub(in crate::http) fn new(config: Config, shared: Arc<Shared>) -> Rc<Self> {
        let mut headers = config.stock_headers();
        headers.extend(config.headers.clone());
        let mut signed_headers = headers.clone();
        if let Some(Scheme::Header(name, value)) = config.auth.as_ref().map(|auth| &auth.0) {
            signed_headers.insert(name, value.clone());
        }
        Rc::new(Self {
            pool: Rc::new(Pool::new(&config, shared)),
            bans: Cell::default(),
            config,
            headers,
            signed_headers,
        })
    }
}

/// When the attempt must end, and with what. `None` while it waits for a stream's consumer.
pub(super) type Deadline = Cell<Option<(Instant, ErrorKind)>>;

/// How an attempt ended, short of an error.
pub(super) enum Ending {
    /// A pause began after the grant. Nothing was sent, and it does not count.
    Deferred,
    Redirect,
    /// A whole reply, with the classifier's verdict.
    Reply(Option<Verdict>),
}

/// What is known of an attempt, however abruptly it ends.
#[derive(Default)]
pub(super) struct Progress {
    pub(super) wrote: Cell<bool>,
    pub(super) link_state: Option<Rc<LinkState>>,
    pub(super) reused: bool,
    pub(super) multiplexed: bool,
    pub(super) response: Option<Response>,
    /// The consumer has been given the head, so the request cannot be retried.
    pub(super) streaming: bool,
    pub(super) paused: bool,
    pub(super) estimate: Option<Estimate>,
    /// What its upload was waiting for at the end.
    pub(super) stall: Option<Stall>,
    pub(super) bytes_sent: u64,
    pub(super) bytes_received: u64,
    /// The OAuth2 token that it carried.
    #[cfg(feature = "oauth2")]
    pub(super) token: Option<u64>,
}

pub(super) struct Exchange<'a> {
    pub(super) job: &'a Job,
    pub(super) context: &'a AttemptContext,
    pub(super) started: Instant,
    pub(super) deadline: &'a Deadline,
    pub(super) transfer: Option<&'a Transfer<'a>>,
    pub(super) progress: &'a mut Progress,
}

impl<'a> Exchange<'a> {
    pub(super) async fn run(mut self, grant: Grant) -> Result<Ending, Failure> {
        let Some((response, body)) = self.send(grant).await? else {
            return Ok(Ending::Deferred);
        };
        self.receive(response, body).await
    }

    /// Gets as far as the head of the reply. `None` if a pause held the request back.
    async fn send(&mut self, grant: Grant) -> Result<Option<(Response, Body)>, Failure> {
        let (job, pool) = (self.job, &self.context.pool);
        if !self.may_go(self.started)? {
            return Ok(None);
        }
        if let Some(transfer) = self.transfer {
            Box::pin(transfer.open()).await?;
        }
        let mut connection = pool.checkout(&job.hop).await?;
        self.progress.reused = connection.dialed.is_none();
        self.progress.multiplexed = connection.is_multiplexed();

        let (mut message, mut began) = (self.compose(), Instant::now());
        // Even a pooled connection may have come after a wait, for another attempt to dial it.
        let mut go = self.may_go(began)?;
        if go && self.is_signed() {
            message = Box::pin(self.sign(message)).await?;
            began = Instant::now();
            go = self.may_go(began)?;
            if go && connection.is_closed() {
                return Err(Failure::caused_by(ErrorKind::Transport, ClosedEarly));
            }
        }
        if !go {
            pool.put_back(connection);
            return Ok(None);
        }

        if let Some(transfer) = self.transfer {
            poll_fn(|cx| Poll::Ready(transfer.begin(cx))).await?;
        }
        let (link, dialed) = (connection.state.clone(), connection.dialed.take());
        self.progress.link_state = Some(link.clone());
        let (progress, mut grant) = (&mut *self.progress, Some(grant));
        job.maybe_written.set(true);
        let mut exchange = pin!(connection.exchange(&job.hop, &message, &progress.wrote));
        let (mut response, body) = poll_fn(|cx| {
            let poll = exchange.as_mut().poll(cx);
            if let Some(grant) = grant.take_if(|_| progress.wrote.get()) {
                progress.bytes_sent = message.body.as_ref().map_or(0, Bytes::len) as u64;
                match job.request.accepted_cost {
                    Some(_) => progress.estimate = Some(grant.spend_estimate()),
                    None => grant.spend(),
                }
            }
            poll
        })
        .await?;

        let (parts, dialed, now) = (&mut *response.0, dialed.as_deref(), Instant::now());
        let secure = job.hop.target.origin().secure();
        (parts.target, parts.remote) = (Some(job.hop.target.clone()), link.remote);
        parts.method = job.hop.method.clone();
        parts.idempotent = job.is_idempotent(self.context.config.repeat);
        link.handle_head(&parts.headers, now);
        (parts.attempts, parts.redirects) = (job.attempts, job.hop.count);
        parts.timings = Timings {
            queue: (self.started - job.submitted).saturating_sub(job.time_in_attempts),
            dns: dialed.map(|it| it.dns),
            connect: dialed.map(|it| it.connect),
            tls: dialed.filter(|_| secure).map(|it| it.tls),
            first_byte: now - began,
            total: now - job.submitted,
        };
        Ok(Some((response, body)))
    }

    /// Checked before each step towards a write. Fails if cancelled or late; false if paused.
    fn may_go(&self, now: Instant) -> Result<bool, Failure> {
        let passed = self.deadline.get().filter(|&(at, _)| at <= now);
        let expired = passed.map(|(_, kind)| kind);
        match self.job.cancel.interrupted().or(expired) {
            Some(kind) => Err(Failure::new(kind)),
            None => Ok(self.context.config.budget.paused_until().is_none()),
        }
    }

    /// Borrows the context's headers unless the request needs others.
    fn compose(&self) -> Message<'a> {
        let (job, context) = (self.job, self.context);
        let (request, hop) = (&job.request, &job.hop);
        let mut headers = match (hop.trusted, request.unsigned) {
            (true, false) => Cow::Borrowed(&context.signed_headers),
            (true, true) => Cow::Borrowed(&context.headers),
            (false, _) => Cow::Owned(context.config.stock_headers()),
        };
        if let Some(content_type) = request.content_type {
            let value = HeaderValue::from_static(content_type);
            headers.to_mut().insert(header::CONTENT_TYPE, value);
        }
        if hop.trusted {
            if let Some(login) = &job.login {
                headers
                    .to_mut()
                    .insert(header::AUTHORIZATION, login.clone());
            }
            if !request.headers.is_empty() {
                headers.to_mut().extend(request.headers.clone());
            }
            #[cfg(feature = "cookies")]
            if let Some(jar) = &context.config.cookies {
                jar.add_to(headers.to_mut(), hop.target.url());
            }
        }
        if let Some((_, Some(boundary))) = request.upload.as_deref() {
            let value = boundary.content_type(headers.get(header::CONTENT_TYPE));
            headers.to_mut().insert(header::CONTENT_TYPE, value);
        }
        if let Some(referer) = &hop.referer {
            headers.to_mut().insert(header::REFERER, referer.clone());
        }
        if !hop.has_body {
            for name in ["type", "encoding", "language", "location", "digest"] {
                headers.to_mut().remove(format!("content-{name}"));
            }
        }
        Message {
            target: Cow::Borrowed(hop.target.path_and_query()),
            headers,
            body: request.body.clone().filter(|_| hop.has_body),
            upload: self.transfer.map(|transfer| &transfer.outlet),
        }
    }

    /// Whether there are credentials that have to be made for each attempt.
    fn is_signed(&self) -> bool {
        let config = &self.context.config;
        let auth = config.auth.as_ref();
        let varies = auth.is_some_and(|auth| !matches!(auth.0, Scheme::Header(..)));
        (varies || config.signer.is_some()) && self.job.hop.trusted && !self.job.request.unsigned
    }

    async fn sign(&mut self, message: Message<'a>) -> Result<Message<'a>, Failure> {
        let (job, config) = (self.job, &self.context.config);
        let failed = |cause: crate::BoxError| Failure::caused_by(ErrorKind::Sign, cause);
        let mut request = Attempt {
            method: job.hop.method.clone(),
            origin: job.hop.target.origin().clone(),
            target: message.target.into_owned(),
            headers: message.headers.into_owned(),
            body: message.body,
            upload: message.upload.map(|_| false.into()),
            attempt: job.attempts,
            credentials_refused: job.credentials_refused,
            clock: config.clock.clone(),
        };
        match config.auth.as_ref().map(|auth| &auth.0) {
            Some(Scheme::Query(name, key)) => request.set_query(name, key),
            #[cfg(feature = "oauth2")]
            Some(Scheme::OAuth2(session))
                if !job.request.headers.contains_key(header::AUTHORIZATION) =>
            {
                let (number, value) = session.bearer().await.map_err(|e| failed(e.into()))?;
                request.headers.insert(header::AUTHORIZATION, value);
                self.progress.token = Some(number);
            }
            _ => {}
        }
        if let Some(signer) = &config.signer {
            request = signer.sign(request).await.map_err(failed)?;
        }
        Ok(Message {
            target: Cow::Owned(request.target),
            headers: Cow::Owned(request.headers),
            body: request.body,
            upload: message.upload,
        })
    }

    async fn receive(&mut self, response: Response, body: Body) -> Result<Ending, Failure> {
        let (job, config) = (self.job, &self.context.config);
        self.apply_headers(&response);
        if let Some(transfer) = self.transfer.filter(|_| !response.status().is_success()) {
            transfer.stop();
        }
        let follows = job.request.max_redirects.unwrap_or(config.max_redirects) > 0;
        let redirect = follows && is_redirect(&response);
        let accepted = job.request.accepted.as_ref().unwrap_or(&config.accepted);
        let accepted = accepted.contains(response.status());
        let decoder = match config.decompress && !redirect {
            true => Decoder::new(response.headers()),
            false => Decoder::default(),
        };
        let mut reader = Reader {
            body,
            decoder,
            transfer: self.transfer,
        };
        self.progress.response = Some(response);

        if redirect {
            if self.collect(&mut reader, MAX_DISCARDED).await.is_ok() {
                self.context.pool.recycle(reader.body);
            }
            return Ok(Ending::Redirect);
        }
        let mut verdict = None;
        if let Some(sink) = job.sink.as_ref().filter(|_| accepted) {
            verdict = self.classify();
            if matches!(verdict, None | Some(Verdict::Accept)) {
                Box::pin(self.stream(&mut reader, sink)).await?;
                self.context.pool.recycle(reader.body);
                return self.replied(Some(Verdict::Accept));
            }
        }
        let limit = job.request.max_body_size.unwrap_or(config.max_body_size);
        self.response().0.body = self.collect(&mut reader, limit).await?;
        self.context.pool.recycle(reader.body);
        let verdict = verdict.or_else(|| self.classify());
        let verdict = verdict.or(accepted.then_some(Verdict::Accept));
        if let (Some(sink), Some(Verdict::Accept)) = (&job.sink, verdict) {
            // The classifier accepted a status that would not have been streamed.
            let whole = std::mem::take(&mut self.response().0.body);
            let head = self.commit(sink).await?;
            if !whole.is_empty() {
                sink.feed(&head, whole).await?;
            }
        }
        self.replied(verdict)
    }

    /// A 2xx is no success if the upload was cut short. A refusal in its body still counts as one.
    fn replied(&mut self, verdict: Option<Verdict>) -> Result<Ending, Failure> {
        if let Some(transfer) = self.transfer
            && verdict == Some(Verdict::Accept)
            && self.response().status().is_success()
        {
            transfer.check_whole()?;
        }
        Ok(Ending::Reply(verdict))
    }

    /// Acts on a head at once: others must not send while its body is being read.
    fn apply_headers(&mut self, response: &Response) {
        let (job, config) = (self.job, &self.context.config);
        if !job.is_same_origin() {
            return;
        }
        let (status, headers) = (response.status(), response.headers());
        let (mut bans, timings) = (self.context.bans.get(), response.timings());
        let now = job.submitted + timings.total;
        if let Some(wait) = config.pauses.after_reply(status, headers, &mut bans, now) {
            self.pause(wait);
        }
        self.context.bans.set(bans);
        for usage in &config.usage {
            usage.apply(
                headers,
                &config.budget,
                &job.request.cost,
                timings.first_byte,
            );
        }
        #[cfg(feature = "cookies")]
        if let Some(jar) = &config.cookies {
            jar.take_from(headers, job.hop.target.url());
        }
    }

    fn pause(&mut self, wait: Duration) {
        self.context.config.budget.pause_for(wait);
        // The host may have been given another budget since this attempt began.
        self.job.shared.config().budget.pause_for(wait);
        self.progress.paused = true;
    }

    fn classify(&mut self) -> Option<Verdict> {
        let verdict = self.context.config.classifier.as_ref()?(self.response());
        if let Some(Verdict::RetryAfter(wait) | Verdict::Pause(wait)) = verdict {
            self.pause(self.context.config.pauses.bound(wait));
        }
        verdict
    }

    async fn collect(&mut self, reader: &mut Reader<'_>, limit: usize) -> Result<Bytes, Failure> {
        // Most bodies come in one piece, which needs no copy.
        let (mut first, mut joined) = (Bytes::new(), Vec::new());
        while let Some(piece) = reader.next(self.progress).await? {
            if first.len() + joined.len() + piece.len() > limit {
                return Err(Failure::new(ErrorKind::TooLarge));
            }
            if first.is_empty() && joined.is_empty() {
                first = piece;
            } else if !piece.is_empty() {
                joined.extend_from_slice(&std::mem::take(&mut first));
                extend_within(&mut joined, &piece, limit);
            }
        }
        Ok(if joined.is_empty() {
            first
        } else {
            joined.into()
        })
    }

    async fn stream(&mut self, reader: &mut Reader<'_>, sink: &Sink) -> Result<(), Failure> {
        let idle = idle_timeout(self.job, &self.context.config);
        let head = self.commit(sink).await?;
        loop {
            self.deadline
                .set(Some((after(Instant::now(), idle), ErrorKind::IdleTimeout)));
            let Some(piece) = reader.next(self.progress).await? else {
                return Ok(());
            };
            if !piece.is_empty() {
                self.deadline.set(None);
                sink.feed(&head, piece).await?;
            }
        }
    }

    async fn commit(&mut self, sink: &Sink) -> Result<Arc<Response>, Failure> {
        self.progress.streaming = true;
        self.deadline.set(None);
        self.job.shared.inbox.push(Command::Answered(self.job.id()));
        let head = Arc::new(self.response().clone());
        sink.begin(&head).await?;
        Ok(head)
    }

    fn response(&mut self) -> &mut Response {
        let response = self.progress.response.as_mut();
        response.expect("`receive` stores the head first")
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the connection closed while the request was being signed")]
struct ClosedEarly;

struct Reader<'a> {
    body: Body,
    decoder: Decoder,
    /// A reply that comes early does not end before the upload does.
    transfer: Option<&'a Transfer<'a>>,
}

impl Reader<'_> {
    /// The next decoded piece, which is empty if work was done that has no output yet.
    async fn next(&mut self, progress: &mut Progress) -> Result<Option<Bytes>, Failure> {
        let undecodable = |error: DecodeError| Failure::caused_by(ErrorKind::Decode, error);
        loop {
            if let Some(piece) = self.decoder.step().map_err(undecodable)? {
                // Neither inflating nor a fast peer may keep the thread from other actors.
                consume_budget().await;
                return Ok(Some(piece));
            }
            let Some(raw) = poll_fn(|cx| self.body.poll_chunk(cx)).await.transpose()? else {
                if let Some(transfer) = self.transfer {
                    Box::pin(transfer.finish()).await;
                }
                return self.decoder.finish().map(|()| None).map_err(undecodable);
            };
            progress.bytes_received += raw.len() as u64;
            self.decoder.push(raw);
        }
    }
}
