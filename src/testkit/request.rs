//! An HTTP request as the venue read it, for scripts to answer and tests to inspect.

use std::{fmt, sync::Arc};

use ::http::HeaderMap;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

/// An HTTP or upgrade request that a venue received. Cheap to clone.
#[derive(Clone, PartialEq)]
pub struct Request(pub(super) Arc<Parts>);

impl Request {
    /// The method, such as `GET`.
    pub fn method(&self) -> &str {
        &self.0.method
    }

    /// The path and query, exactly as they were on the wire.
    pub fn target(&self) -> &str {
        &self.0.target
    }

    /// The target without its query.
    pub fn path(&self) -> &str {
        let target = self.target();
        target.split_once('?').map_or(target, |(path, _)| path)
    }

    /// The first query value of this name, decoded.
    pub fn query(&self, name: &str) -> Option<String> {
        let (_, query) = self.target().split_once('?')?;
        let mut pairs = url::form_urlencoded::parse(query.as_bytes());
        pairs.find_map(|(key, value)| (key == name).then(|| value.into_owned()))
    }

    /// The first header of this name, if it is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.0.headers.get(name)?.to_str().ok()
    }

    /// All headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.0.headers
    }

    /// The body.
    pub fn body(&self) -> &Bytes {
        &self.0.body
    }

    /// The body as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_slice(self.body())
    }

    /// When its last byte was read.
    pub fn at(&self) -> Instant {
        self.0.at
    }

    /// The TCP connection that it came on, numbered from 1.
    pub fn link(&self) -> u64 {
        self.0.link
    }

    /// Its place among the venue's upgrades, or among its other requests, from 1.
    pub fn number(&self) -> u64 {
        self.0.number
    }
}

/// Leaves out the query, the header values and the body, where credentials travel.
impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("method", &self.method())
            .field("path", &self.path())
            .field("number", &self.number())
            .finish_non_exhaustive()
    }
}

#[derive(PartialEq)]
pub(super) struct Parts {
    pub(super) method: String,
    pub(super) target: String,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
    pub(super) at: Instant,
    pub(super) link: u64,
    pub(super) number: u64,
}
