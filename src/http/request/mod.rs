//! What to ask a server, and on what terms.

pub(super) mod redirect;
pub(super) mod repeat;
pub(super) mod target;

use std::{fmt, sync::Arc, time::Duration};

use ::http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use bytes::Bytes;
use serde::Serialize;

use super::{Group, Multipart, Upload, response::verdict::Accepted, upload::Boundary};
use crate::{
    ConfigError, ConfigErrorKind,
    limit::{Cost, Priority},
    net::{self, Redacted},
};

/// Far more than servers take, and far less than a `HeaderMap` can hold without panicking.
const MAX_HEADERS: usize = 1024;

/// A request that has not been submitted.
///
/// `To` is where it will go. [`Host::get`](super::Host::get) and its kin give a `Request<Host>`,
/// which can [`send`](Request::send) itself. [`Request::get`] and its kin give a plain `Request`,
/// for [`Host::submit`](super::Host::submit) or a [`Submit`](super::Submit) message.
///
/// ```
/// use actix_tether::{BoxError, Manager, http, testkit::{Reply, Venue, simulate}};
/// use actix_tether::limit::Priority;
///
/// simulate(1, async {
///     let venue = Venue::builder()
///         .route("DELETE", "/orders/42", |_| Reply::status(204))
///         .build();
///     let config = http::Config::new(venue.http_url(""))?.net(venue.net());
///     let api = Manager::start().host(config).await?;
///
///     let cancel = http::Request::delete("/orders/{id}")
///         .param("id", 42)
///         .query("symbol", "BTC/USD")
///         .priority(Priority::High);
///     let response = api.send(cancel).await?;
///     assert!(response.url().ends_with("/orders/42?symbol=BTC%2FUSD"));
///
///     let error = api.get("/orders").header("x-note", "two\nlines").send().await.unwrap_err();
///     assert_eq!(error.kind(), http::ErrorKind::Invalid);
///     Ok::<(), BoxError>(())
/// }).unwrap();
/// ```
///
/// # Errors
///
/// Setters do not fail. The first mistake is kept, and the request fails with
/// [`ErrorKind::Invalid`](super::ErrorKind::Invalid) when it is submitted. Otherwise it fails as
/// [`Host::send`](super::Host::send) does.
#[derive(Clone)]
#[must_use = "a request does nothing until it is sent or submitted"]
pub struct Request<To = ()> {
    pub(crate) to: To,
    pub(super) parts: Box<Parts>,
}

#[derive(Clone, Default)]
pub(super) struct Parts {
    pub(super) method: Method,
    pub(super) path: String,
    pub(super) params: Vec<(String, String)>,
    /// Already encoded.
    pub(super) query: String,
    pub(super) headers: HeaderMap,
    pub(super) body: Option<Bytes>,
    /// Ours rather than the caller's, so it follows the body to another origin.
    pub(super) content_type: Option<&'static str>,
    /// In place of `body`. A form has a boundary.
    pub(super) upload: Option<Box<(Upload, Option<Boundary>)>>,
    pub(super) on_upload_progress: Option<Arc<ProgressHook>>,
    pub(super) cost: Cost,
    pub(super) accepted_cost: Option<Cost>,
    pub(super) priority: Priority,
    pub(super) groups: Vec<Group>,
    pub(super) idempotent: Option<bool>,
    pub(super) unsigned: bool,
    pub(super) retries: Option<u32>,
    pub(super) accepted: Option<Accepted>,
    pub(super) timeout: Option<Duration>,
    pub(super) attempt_timeout: Option<Duration>,
    pub(super) idle_timeout: Option<Duration>,
    pub(super) max_body_size: Option<usize>,
    pub(super) max_redirects: Option<u32>,
    pub(super) mistake: Option<ConfigError>,
}

type ProgressHook = dyn Fn(u64, Option<u64>) + Send + Sync;

impl Request {
    /// A request for `path`, which follows the host's base path and may have a query. It goes on
    /// the wire as typed: put values that you do not control in [`param`](Self::param) and
    /// [`query`](Self::query). A full URL of the host's origin bypasses the base path.
    pub fn new(method: Method, path: impl Into<String>) -> Self {
        let parts = Box::new(Parts {
            method,
            path: path.into(),
            ..Parts::default()
        });
        Self { to: (), parts }
    }

    /// A `GET` request.
    pub fn get(path: impl Into<String>) -> Self {
        Self::new(Method::GET, path)
    }

    /// A `POST` request.
    pub fn post(path: impl Into<String>) -> Self {
        Self::new(Method::POST, path)
    }

    /// A `PUT` request.
    pub fn put(path: impl Into<String>) -> Self {
        Self::new(Method::PUT, path)
    }

    /// A `PATCH` request.
    pub fn patch(path: impl Into<String>) -> Self {
        Self::new(Method::PATCH, path)
    }

    /// A `DELETE` request.
    pub fn delete(path: impl Into<String>) -> Self {
        Self::new(Method::DELETE, path)
    }

    /// A `HEAD` request.
    pub fn head(path: impl Into<String>) -> Self {
        Self::new(Method::HEAD, path)
    }

    pub(crate) fn bind<To>(self, to: To) -> Request<To> {
        let parts = self.parts;
        Request { to, parts }
    }
}

impl<To> Request<To> {
    /// Puts `value`, encoded, in place of `{name}` in the path. An empty value is refused, and so
    /// is one with a `.` or `..` segment.
    pub fn param(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.parts.params.push((name.into(), value.to_string()));
        self
    }

    /// Adds a query parameter, encoded, after the earlier ones.
    pub fn query(self, name: &str, value: impl fmt::Display) -> Self {
        self.encoded_query(&target::pair(name, value))
    }

    /// Adds the fields of a flat struct, or a list of pairs, as query parameters in their order.
    pub fn queries(self, pairs: &(impl Serialize + ?Sized)) -> Self {
        match serde_urlencoded::to_string(pairs) {
            Ok(pairs) => self.encoded_query(&pairs.replace('+', "%20")),
            Err(error) => self.unserializable("query", error),
        }
    }

    /// Sets a header, in place of the host's or an earlier one of that name.
    pub fn header(mut self, name: &str, value: impl AsRef<str>) -> Self {
        self.parts.headers.remove(name);
        self.append_header(name, value)
    }

    /// Like [`header`](Self::header), but keeps this request's earlier values of that name.
    pub fn append_header(mut self, name: &str, value: impl AsRef<str>) -> Self {
        match checked_header(name, value.as_ref(), &self.parts.headers) {
            Ok((name, value)) => _ = self.parts.headers.append(name, value),
            Err(error) => _ = self.parts.mistake.get_or_insert(error),
        }
        self
    }

    /// Sets the body, with no `Content-Type`.
    pub fn body(self, body: impl Into<Bytes>) -> Self {
        self.content(body.into(), None)
    }

    /// Sets a JSON body.
    pub fn json(self, value: &(impl Serialize + ?Sized)) -> Self {
        match serde_json::to_vec(value) {
            Ok(body) => self.content(body.into(), Some("application/json")),
            Err(error) => self.unserializable("json", error),
        }
    }

    /// Sets a URL-encoded form body from a flat struct or a list of pairs, in their order.
    pub fn form(self, pairs: &(impl Serialize + ?Sized)) -> Self {
        match serde_urlencoded::to_string(pairs) {
            Ok(body) => self.content(body.into(), Some("application/x-www-form-urlencoded")),
            Err(error) => self.unserializable("form", error),
        }
    }

    /// Sets a body that is read while it is sent, with no `Content-Type`.
    ///
    /// The time spent sending it does not count towards the host's `timeout` and
    /// `attempt_timeout`. Instead it fails if it stands still for
    /// [`idle_timeout`](Self::idle_timeout), or outlasts a timeout that is set on this request.
    pub fn upload(self, upload: Upload) -> Self {
        self.uploaded(upload, None)
    }

    /// Sets a `multipart/form-data` body, which is sent as an [`upload`](Self::upload). A
    /// `Content-Type` header may name another `multipart` type; the boundary is added to it.
    pub fn multipart(mut self, form: Multipart) -> Self {
        match form.encode() {
            Ok((upload, boundary)) => return self.uploaded(upload, Some(boundary)),
            Err(error) => _ = self.parts.mistake.get_or_insert(error),
        }
        self
    }

    /// Reports on an [`upload`](Self::upload) or a [`multipart`](Self::multipart) form: `hook` gets
    /// the bytes that the connection has taken, and the length if it is known. Each attempt starts
    /// from 0. It runs on the host's thread, so it must not block.
    pub fn on_upload_progress(
        mut self,
        hook: impl Fn(u64, Option<u64>) + Send + Sync + 'static,
    ) -> Self {
        self.parts.on_upload_progress = Some(Arc::new(hook));
        self
    }

    /// What each attempt counts for on the budget's general limits. The default is 1.
    pub fn weight(self, weight: u32) -> Self {
        self.cost(Cost::weight(weight))
    }

    /// Like [`weight`](Self::weight), for a cost that names limits or has a key.
    pub fn cost(mut self, cost: impl Into<Cost>) -> Self {
        self.parts.cost = cost.into();
        self
    }

    /// What the attempt turns out to cost if its reply is accepted, for servers that charge less
    /// for a success. The difference is refunded.
    pub fn cost_if_accepted(mut self, cost: impl Into<Cost>) -> Self {
        self.parts.accepted_cost = Some(cost.into());
        self
    }

    /// Lets the request overtake those of lower priority. No request overtakes a pause, so
    /// [`Priority::Control`] counts as `High`.
    pub fn priority(mut self, priority: Priority) -> Self {
        self.parts.priority = priority.min(Priority::High);
        self
    }

    /// Makes the request a member of `group`, as well as of any earlier ones.
    pub fn group(mut self, group: &Group) -> Self {
        self.parts.groups.push(group.clone());
        self
    }

    /// Says whether the server may safely get this request twice. It overrules
    /// [`Config::repeat`](super::Config::repeat), which goes by the method.
    pub fn idempotent(mut self, idempotent: bool) -> Self {
        self.parts.idempotent = Some(idempotent);
        self
    }

    /// Skips the host's auth and signing hook, as for a public endpoint.
    pub fn unsigned(mut self) -> Self {
        self.parts.unsigned = true;
        self
    }

    /// Overrides [`Config::max_retries`](super::Config::max_retries).
    pub fn max_retries(mut self, retries: u32) -> Self {
        self.parts.retries = Some(retries);
        self
    }

    /// Overrides [`Config::accept`](super::Config::accept).
    pub fn accept(mut self, statuses: impl IntoIterator<Item = u16>) -> Self {
        self.parts.accepted = Some(Accepted::only(statuses));
        self
    }

    /// Overrides [`Config::timeout`](super::Config::timeout).
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.parts.timeout = Some(timeout);
        self
    }

    /// Overrides [`Config::attempt_timeout`](super::Config::attempt_timeout).
    pub fn attempt_timeout(mut self, timeout: Duration) -> Self {
        self.parts.attempt_timeout = Some(timeout);
        self
    }

    /// Overrides [`Config::idle_timeout`](super::Config::idle_timeout).
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.parts.idle_timeout = Some(timeout);
        self
    }

    /// Overrides [`Config::max_body_size`](super::Config::max_body_size).
    pub fn max_body_size(mut self, bytes: usize) -> Self {
        self.parts.max_body_size = Some(bytes);
        self
    }

    /// Overrides [`Config::max_redirects`](super::Config::max_redirects).
    pub fn max_redirects(mut self, count: u32) -> Self {
        self.parts.max_redirects = Some(count);
        self
    }

    pub(crate) fn path(&self) -> &str {
        &self.parts.path
    }

    pub(crate) fn unbind(self) -> (To, Request) {
        let Self { to, parts } = self;
        (to, Request { to: (), parts })
    }

    fn encoded_query(mut self, pairs: &str) -> Self {
        if !self.parts.query.is_empty() && !pairs.is_empty() {
            self.parts.query.push('&');
        }
        self.parts.query.push_str(pairs);
        self
    }

    fn content(mut self, body: Bytes, content_type: Option<&'static str>) -> Self {
        (self.parts.body, self.parts.content_type) = (Some(body), content_type);
        self.parts.upload = None;
        self
    }

    fn uploaded(mut self, upload: Upload, boundary: Option<Boundary>) -> Self {
        (self.parts.body, self.parts.content_type) = (None, None);
        self.parts.upload = Some(Box::new((upload, boundary)));
        self
    }

    fn unserializable(mut self, setting: &'static str, cause: impl Into<crate::BoxError>) -> Self {
        let error = ConfigError::new(setting, ConfigErrorKind::Malformed, "cannot be serialized");
        self.parts.mistake.get_or_insert(error.caused_by(cause));
        self
    }
}

impl<To> fmt::Debug for Request<To> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("method", &self.parts.method)
            .field("path", &target::showable(&self.parts.path))
            .field("headers", &Redacted(&self.parts.headers))
            .field("body_len", &self.parts.body.as_ref().map(Bytes::len))
            .field("cost", &self.parts.cost)
            .field("priority", &self.parts.priority)
            .finish_non_exhaustive()
    }
}

impl Parts {
    /// What the request counts for in a queue.
    pub(super) fn size(&self) -> usize {
        let headers = self.headers.iter().map(|(k, v)| k.as_str().len() + v.len());
        let params = self.params.iter().map(|(k, v)| k.len() + v.len());
        let upload = self.upload.as_ref().map_or(0, |upload| upload.0.size());
        let body = self.body.as_ref().map_or(upload, Bytes::len);
        self.path.len() + self.query.len() + body + headers.chain(params).sum::<usize>()
    }
}

/// Checks a header that a user wants to add to `headers`.
pub(super) fn checked_header(
    name: &str,
    value: &str,
    headers: &HeaderMap,
) -> Result<(HeaderName, HeaderValue), ConfigError> {
    let (name, value) = net::header(name, value)?;
    if [
        header::CONTENT_LENGTH,
        header::TRANSFER_ENCODING,
        header::UPGRADE,
    ]
    .contains(&name)
    {
        let advice = format!("`{name}` frames the message, so the library sets it");
        return Err(ConfigError::new(
            "header",
            ConfigErrorKind::Conflict,
            advice,
        ));
    }
    if headers.len() >= MAX_HEADERS {
        let advice = "there can be at most 1,024";
        return Err(ConfigError::new(
            "header",
            ConfigErrorKind::OutOfRange,
            advice,
        ));
    }
    Ok((name, value))
}
