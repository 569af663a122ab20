//! Errors that several modules share.

use std::{any::Any, borrow::Cow, error::Error, fmt, sync::Arc};

/// Any error from a user's hook.
pub type BoxError = Box<dyn Error + Send + Sync + 'static>;

/// A setting cannot be used. Trying again will not help: fix the named setting.
///
/// The rejected value is never included, because it may be a secret.
#[derive(Clone, Debug)]
pub struct ConfigError {
    setting: Cow<'static, str>,
    kind: ConfigErrorKind,
    advice: Cow<'static, str>,
    source: Option<Arc<dyn Error + Send + Sync>>,
}

impl ConfigError {
    /// The name of the setting at fault, such as `url` or `dead_after`.
    pub fn setting(&self) -> &str {
        &self.setting
    }

    /// What is wrong with it.
    pub fn kind(&self) -> ConfigErrorKind {
        self.kind
    }

    pub(crate) fn new(
        setting: impl Into<Cow<'static, str>>,
        kind: ConfigErrorKind,
        advice: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self {
            setting: setting.into(),
            kind,
            advice: advice.into(),
            source: None,
        }
    }

    /// `source` must not quote the rejected value.
    pub(crate) fn caused_by(mut self, source: impl Into<BoxError>) -> Self {
        self.source = Some(Arc::from(source.into()));
        self
    }

    /// The same error, about the setting as a config file spells it.
    pub(crate) fn at(mut self, path: String) -> Self {
        self.setting = path.into();
        self
    }

    /// Refuses a count, size or duration of zero.
    pub(crate) fn nonzero<T: Default + PartialEq>(
        setting: &'static str,
        value: T,
    ) -> Result<(), Self> {
        if value == T::default() {
            let advice = "must be more than zero";
            return Err(Self::new(setting, ConfigErrorKind::OutOfRange, advice));
        }
        Ok(())
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "invalid `{}`: {}", self.setting, self.advice)
    }
}

impl Error for ConfigError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

/// The ways in which a setting can be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ConfigErrorKind {
    /// The value does not parse, or holds characters that are not allowed there.
    Malformed,
    /// The value is too small or too large.
    OutOfRange,
    /// The value is well formed, but names something that is not supported.
    Unsupported,
    /// The value contradicts another setting, or one that the library owns.
    Conflict,
    /// Something that the setting needs or refers to is absent.
    Missing,
    /// A file cannot be read.
    Unreadable,
}

/// The actor has ended for good: it was removed, shut down, or panicked too often.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the actor has shut down")]
#[non_exhaustive]
pub struct Gone;

impl From<actix::MailboxError> for Gone {
    fn from(_: actix::MailboxError) -> Self {
        Self
    }
}

/// A panic that was caught in an actor or in a user's hook.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("panicked: {message}")]
pub struct Panic {
    message: Arc<str>,
}

impl Panic {
    /// The text that was given to `panic!`.
    pub fn message(&self) -> &str {
        &self.message
    }

    pub(crate) fn new(payload: &(dyn Any + Send)) -> Self {
        let message = match payload.downcast_ref::<String>() {
            Some(text) => text.as_str(),
            None => payload.downcast_ref().copied().unwrap_or("(no message)"),
        };
        Self {
            message: message.into(),
        }
    }
}
