//! What a token endpoint gives.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::limit::{after, system_time};

/// An access token, with what is needed to renew it.
///
/// Serializing it writes the secrets out, so that a session can be [restored](super::Session::set_token).
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token {
    access_token: String,
    #[serde(default)]
    pub(super) refresh_token: Option<String>,
    #[serde(default)]
    expires_at: Option<SystemTime>,
    #[serde(default)]
    pub(super) scope: Option<String>,
}

impl Token {
    /// A token that never expires, and cannot be refreshed.
    pub fn new(access_token: impl Into<String>) -> Self {
        Self {
            access_token: access_token.into(),
            refresh_token: None,
            expires_at: None,
            scope: None,
        }
    }

    /// Adds a refresh token.
    #[must_use]
    pub fn with_refresh_token(mut self, refresh_token: impl Into<String>) -> Self {
        self.refresh_token = Some(refresh_token.into());
        self
    }

    /// Makes it expire this long from now.
    #[must_use]
    pub fn with_lifetime(mut self, lifetime: Duration) -> Self {
        self.expires_at = Some(system_time(after(Instant::now(), lifetime)));
        self
    }

    /// The secret that requests carry.
    pub fn access_token(&self) -> &str {
        &self.access_token
    }

    /// The secret that buys the next token.
    pub fn refresh_token(&self) -> Option<&str> {
        self.refresh_token.as_deref()
    }

    /// When it expires, if the server said.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.expires_at
    }

    /// The scopes that were granted, separated by spaces, if the server said.
    pub fn scope(&self) -> Option<&str> {
        self.scope.as_deref()
    }

    pub(super) fn time_left(&self) -> Option<Duration> {
        let left = self.expires_at?.duration_since(system_time(Instant::now()));
        Some(left.unwrap_or_default())
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token")
            .field("expires_at", &self.expires_at)
            .field("scope", &self.scope)
            .finish_non_exhaustive()
    }
}
