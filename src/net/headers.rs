//! Headers that users supply: checked on the way in, and kept out of logs.

use std::fmt;

use ::http::{HeaderMap, HeaderName, HeaderValue};

use crate::{ConfigError, ConfigErrorKind};

pub(crate) const USER_AGENT: &str = concat!("actix-tether/", env!("CARGO_PKG_VERSION"));

/// Checks a header. Any value may be a secret, so every one is marked as sensitive.
pub(crate) fn header(name: &str, value: &str) -> Result<(HeaderName, HeaderValue), ConfigError> {
    let malformed = |advice: String| ConfigError::new("header", ConfigErrorKind::Malformed, advice);
    // A bad name is not quoted: it is often a whole `Name: secret` line.
    let name = HeaderName::try_from(name)
        .map_err(|_| malformed("a name is one word, with no spaces or colon".into()))?;
    let mut value =
        HeaderValue::from_bytes(value.trim_matches([' ', '\t']).as_bytes()).map_err(|_| {
            malformed(format!(
                "the value of `{name}` holds a line break or another control character"
            ))
        })?;
    value.set_sensitive(true);
    Ok((name, value))
}

/// Shows the names of headers and none of their values.
pub(crate) struct Redacted<'a>(pub &'a HeaderMap);

impl fmt::Debug for Redacted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

/// The members of a comma-separated header, over all of its lines.
pub(crate) fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// Whether a comma-separated header has `member`, in any case.
pub(super) fn lists(headers: &HeaderMap, name: HeaderName, member: &str) -> bool {
    list(headers, name).any(|found| found.eq_ignore_ascii_case(member.as_bytes()))
}
