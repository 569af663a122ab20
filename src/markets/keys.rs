//! An account's API credentials.

use std::fmt;

use secrecy::{ExposeSecret, SecretString};

/// The credentials with which a [REST preset](super::Venue::rest) signs. No part of them is ever
/// shown in a log, an error or `Debug`.
///
/// ```
/// use actix_tether::markets::{Keys, Okx, Venue};
///
/// let keys = Keys::new("key", "secret").passphrase("passphrase");
/// let config = Okx::new().rest(Some(keys))?;
/// # Ok::<(), actix_tether::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct Keys {
    key: SecretString,
    secret: SecretString,
    passphrase: Option<SecretString>,
}

impl Keys {
    /// A key, or its name or client id, and its secret or private key as the venue issued it.
    /// White space around either, as from a file, is dropped.
    pub fn new(key: impl AsRef<str>, secret: impl AsRef<str>) -> Self {
        Self {
            key: key.as_ref().trim().into(),
            secret: secret.as_ref().trim().into(),
            passphrase: None,
        }
    }

    /// Adds the passphrase, which OKX needs. White space around it is dropped too.
    #[must_use]
    pub fn passphrase(mut self, passphrase: impl AsRef<str>) -> Self {
        self.passphrase = Some(passphrase.as_ref().trim().into());
        self
    }

    /// The key, for a [`Venue`](super::Venue) that signs with it.
    pub fn expose_key(&self) -> &str {
        self.key.expose_secret()
    }

    /// The secret, likewise.
    pub fn expose_secret(&self) -> &str {
        self.secret.expose_secret()
    }

    /// The passphrase, likewise.
    pub fn expose_passphrase(&self) -> Option<&str> {
        self.passphrase.as_ref().map(ExposeSecret::expose_secret)
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").finish_non_exhaustive()
    }
}
