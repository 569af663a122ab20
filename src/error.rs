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

    /// An error about `setting`, for a layer of your own. `advice` says what a good value is, and
    /// must not quote the bad one.
    pub fn new(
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

/// A connection or a host kept its old config.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReconfigureError {
    /// Fix the config.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The actor was removed, is shutting down, or has panicked too often.
    #[error("the actor has shut down")]
    ShuttingDown,
}

/// Text is not the JSON that was expected.
///
/// It gives the position and what was expected there, but quotes no value, which may be a secret.
///
/// ```
/// # use actix_tether::http::{HeaderMap, Response, StatusCode};
/// let response = Response::new(StatusCode::OK, HeaderMap::new(), r#"["secret, expected too"]"#);
/// let error = response.json::<Vec<u64>>().unwrap_err();
/// assert_eq!(
///     std::error::Error::source(&error).unwrap().to_string(),
///     "JSON: the value at line 1 column 23 does not fit the expected type: u64",
/// );
/// ```
#[derive(Clone, Debug)]
pub struct JsonError {
    position: (usize, usize),
    description: Box<str>,
}

impl JsonError {
    /// The line of the fault, from 1.
    pub fn line(&self) -> usize {
        self.position.0
    }

    /// Its column, from 1.
    pub fn column(&self) -> usize {
        self.position.1
    }

    pub(crate) fn new(error: serde_json::Error) -> Self {
        let (line, column, mut text) = (error.line(), error.column(), error.to_string());
        // serde quotes the value in a mismatch, but not in a syntax error or a missing field.
        if error.is_data() && !text.starts_with("missing field") {
            let expected = expected(&text).map(|it| format!(": {it}"));
            let expected = expected.unwrap_or_default();
            text = format!(
                "the value at line {line} column {column} does not fit the expected type{expected}"
            );
        }
        Self {
            position: (line, column),
            description: text.into(),
        }
    }
}

/// The end of one of serde's own messages, which describes the type and follows the value.
fn expected(mismatch: &str) -> Option<&str> {
    let starts = ["invalid type: ", "invalid value: ", "invalid length "];
    starts.iter().find(|start| mismatch.starts_with(*start))?;
    let (_, rest) = mismatch.rsplit_once(", expected ")?;
    Some(
        rest.rsplit_once(" at line ")
            .map_or(rest, |(words, _)| words),
    )
}

impl fmt::Display for JsonError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JSON: {}", self.description)
    }
}

impl Error for JsonError {}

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
