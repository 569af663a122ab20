//! The contents of a data message, and of a close frame.

use std::fmt;

use bytes::Bytes;
use bytestring::ByteString;
use serde::Serialize;

use crate::{ConfigError, ConfigErrorKind};

/// The contents of a message. Strings convert to text, and byte buffers to binary.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Payload {
    /// UTF-8 text.
    Text(ByteString),
    /// Any bytes.
    Binary(Bytes),
}

impl Payload {
    /// `value` as JSON text.
    pub fn json(value: &(impl Serialize + ?Sized)) -> serde_json::Result<Self> {
        serde_json::to_string(value).map(Self::from)
    }

    /// The text, or `None` if it is binary.
    #[inline]
    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            Self::Binary(_) => None,
        }
    }

    /// The bytes of either kind.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        self.shared()
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.shared().len()
    }

    #[inline]
    pub(super) fn shared(&self) -> &Bytes {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Binary(bytes) => bytes,
        }
    }
}

/// Shows no contents, which may hold a token.
impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = self.text().map_or("Binary", |_| "Text");
        write!(f, "{kind}({} bytes)", self.len())
    }
}

impl From<&str> for Payload {
    #[inline]
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<&String> for Payload {
    #[inline]
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl From<String> for Payload {
    #[inline]
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl From<ByteString> for Payload {
    #[inline]
    fn from(text: ByteString) -> Self {
        Self::Text(text)
    }
}

impl From<serde_json::Value> for Payload {
    fn from(json: serde_json::Value) -> Self {
        json.to_string().into()
    }
}

impl From<&[u8]> for Payload {
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        Self::Binary(Bytes::copy_from_slice(bytes))
    }
}

impl From<Vec<u8>> for Payload {
    #[inline]
    fn from(bytes: Vec<u8>) -> Self {
        Self::Binary(bytes.into())
    }
}

impl From<Bytes> for Payload {
    #[inline]
    fn from(bytes: Bytes) -> Self {
        Self::Binary(bytes)
    }
}

/// A close code and its reason.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CloseFrame {
    pub(crate) code: u16,
    pub(crate) reason: Box<str>,
}

impl CloseFrame {
    /// Stands for a close frame with no code. It never goes on the wire.
    pub(super) const NO_CODE: u16 = 1005;
    /// Stands for a link that ended with no close frame. It never goes on the wire.
    pub(super) const ABNORMAL: u16 = 1006;

    pub(super) fn bare(code: u16) -> Self {
        let reason = Box::default();
        Self { code, reason }
    }

    /// Checks what a user chose.
    pub(super) fn new(code: u16, reason: &str) -> Result<Self, ConfigError> {
        let range = |name, advice| Err(ConfigError::new(name, ConfigErrorKind::OutOfRange, advice));
        if !Self::allows(code) {
            return range("close_code", "must be 1000-1003, 1007-1014 or 3000-4999");
        }
        if reason.len() > 123 {
            return range("reason", "must be at most 123 bytes");
        }
        let reason = reason.into();
        Ok(Self { code, reason })
    }

    /// RFC 6455 section 7.4, with the codes that IANA has registered since.
    pub(super) fn allows(code: u16) -> bool {
        matches!(code, 1000..=1003 | 1007..=1014 | 3000..=4999)
    }

    pub(super) fn encode(&self) -> Bytes {
        match self.code {
            Self::NO_CODE => Bytes::new(),
            code => [&code.to_be_bytes(), self.reason.as_bytes()]
                .concat()
                .into(),
        }
    }
}
