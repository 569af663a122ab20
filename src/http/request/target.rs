//! Where a request goes. The path is kept as typed, and values placed in it stay values.

use std::{
    borrow::Cow,
    fmt,
    sync::{Arc, OnceLock},
};

use ::http::HeaderValue;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::{
    ConfigError, ConfigErrorKind,
    net::{Address, Origin, Schemes},
};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// An origin, and the path and query as they go on the wire.
#[derive(Clone)]
pub(in crate::http) struct Target(Arc<Inner>);

struct Inner {
    origin: Origin,
    path_and_query: String,
    /// Few callers ask for it.
    url: OnceLock<String>,
}

impl Target {
    pub(in crate::http) fn new(origin: Origin, path_and_query: String) -> Self {
        Self(Arc::new(Inner {
            origin,
            path_and_query,
            url: OnceLock::new(),
        }))
    }

    /// Also gives the `Authorization` for the credentials in a full URL.
    pub(in crate::http) fn resolve(
        base: &Address,
        path: &str,
        params: &[(String, String)],
        query: &str,
    ) -> Result<(Self, Option<HeaderValue>), ConfigError> {
        let (mut target, login) = if is_full_url(path) {
            let address = Address::parse(path, Schemes::Http)?;
            if address.origin() != base.origin() {
                let advice = "a full URL must have the host's origin";
                return Err(ConfigError::new("path", ConfigErrorKind::Conflict, advice));
            }
            let target = fill(address.target(), params)?;
            (target.into_owned(), address.basic_auth())
        } else {
            let filled = fill(path, params)?;
            if let Some(name) = placeholder(&filled) {
                let advice = format!("`{{{name}}}` in the path was given no value");
                return Err(ConfigError::new("param", ConfigErrorKind::Missing, advice));
            }
            (encode(base.origin(), join(base.target(), &filled))?, None)
        };
        push_query(&mut target, query);
        Ok((Self::new(base.origin().clone(), target), login))
    }

    pub(in crate::http) fn origin(&self) -> &Origin {
        &self.0.origin
    }

    pub(in crate::http) fn path_and_query(&self) -> &str {
        &self.0.path_and_query
    }

    pub(in crate::http) fn url(&self) -> &str {
        let make = || format!("{}{}", self.0.origin, self.0.path_and_query);
        self.0.url.get_or_init(make)
    }
}

/// The part of a typed path or URL that may be shown: no credentials and no query.
pub(in crate::http) fn showable(typed: &str) -> &str {
    let path = typed.split(['?', '#']).next().unwrap_or_default();
    match is_full_url(typed).then(|| path.split_once("://")).flatten() {
        // An unencoded `/` in a password would make the rest of it look like a path.
        Some((_, rest)) => {
            let rest = rest.rsplit('@').next().unwrap_or(rest);
            rest.find('/').map_or("/", |at| &rest[at..])
        }
        None => path,
    }
}

pub(in crate::http) fn split_query(target: &str) -> (&str, &str) {
    target.split_once('?').unwrap_or((target, ""))
}

/// `name=value`, encoded. A space is `%20`, which every server reads as one.
pub(in crate::http) fn pair(name: &str, value: impl fmt::Display) -> String {
    let encode = utf8_percent_encode;
    format!(
        "{}={}",
        encode(name, RESERVED),
        encode(&value.to_string(), RESERVED)
    )
}

/// Adds encoded pairs to the query of `target`.
pub(in crate::http) fn push_query(target: &mut String, pairs: &str) {
    if pairs.is_empty() {
        return;
    }
    match target.split_once('?') {
        None => target.push('?'),
        Some((_, query)) if query.is_empty() || query.ends_with('&') => {}
        Some(_) => target.push('&'),
    }
    target.push_str(pairs);
}

fn is_full_url(path: &str) -> bool {
    let scheme = |(scheme, _): (&str, _)| scheme.bytes().all(|byte| byte.is_ascii_alphabetic());
    !path.starts_with('/') && path.trim_start().split_once("://").is_some_and(scheme)
}

fn join(base: &str, typed: &str) -> String {
    if base == "/" && typed.starts_with('/') {
        return typed.into();
    }
    let ((base_path, base_query), (path, query)) = (split_query(base), split_query(typed));
    let mut target = match path {
        "" => base_path.to_owned(),
        _ => {
            let base_path = base_path.strip_suffix('/').unwrap_or(base_path);
            format!("{base_path}/{}", path.strip_prefix('/').unwrap_or(path))
        }
    };
    push_query(&mut target, base_query);
    push_query(&mut target, query);
    target
}

/// Encodes what cannot go on the wire, so that a signing hook sees the bytes that are sent.
fn encode(origin: &Origin, target: String) -> Result<String, ConfigError> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~?&=%,:".contains(&byte);
    if target.bytes().all(plain) {
        return Ok(target);
    }
    // The empty fragment keeps trailing white space from being trimmed.
    let url = format!("{origin}{}#", target.replace('#', "%23"));
    Ok(Address::parse(&url, Schemes::Http)?.target().into())
}

fn fill<'a>(typed: &'a str, params: &[(String, String)]) -> Result<Cow<'a, str>, ConfigError> {
    let mut filled = Cow::Borrowed(typed);
    for (name, value) in params {
        let refuse = |kind, why| Err(ConfigError::new("param", kind, format!("`{name}` {why}")));
        // Encoding is not enough: nginx, for one, decodes `%2F` and `%2E` before it resolves dots.
        if value.is_empty() || value.split(['/', '\\']).any(|s| matches!(s, "." | "..")) {
            return refuse(
                ConfigErrorKind::Malformed,
                "is empty, or has `.` or `..` as a segment",
            );
        }
        let marker = format!("{{{name}}}");
        if !filled.contains(&marker) {
            return refuse(
                ConfigErrorKind::Conflict,
                "has no placeholder left in the path",
            );
        }
        let value = utf8_percent_encode(value, RESERVED).to_string();
        filled = filled.replace(&marker, &value).into();
    }
    Ok(filled)
}

fn placeholder(target: &str) -> Option<&str> {
    let first = target
        .bytes()
        .position(|byte| matches!(byte, b'{' | b'?'))?;
    let (path, _) = split_query(&target[first..]);
    let is_name = |name: &&str| {
        !name.is_empty()
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || c == '_' || c == '-')
    };
    let braced = path.split('{').skip(1).filter_map(|s| s.split_once('}'));
    braced.map(|(name, _)| name).find(is_name)
}
