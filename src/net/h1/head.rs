//! Reads the head of a reply as leniently as curl does (RFC 9112, sections 2 to 5). No I/O.

use std::{fmt, mem};

use ::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version};
use bytes::{Buf, Bytes, BytesMut};
use memchr::{memchr, memchr_iter};

use crate::net::{ExchangeError, ExchangeErrorKind, Redacted};

/// For the final head and all interim ones together.
pub(super) const MAX_HEAD: usize = 300 * 1024;
const MAX_INTERIM: usize = 256;
const PROTOCOL: &[u8] = b"HTTP/";

pub(crate) struct Head {
    pub(crate) status: StatusCode,
    pub(crate) version: Version,
    pub(crate) headers: HeaderMap,
}

impl fmt::Debug for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:?} {} {:?}",
            self.version,
            self.status,
            Redacted(&self.headers)
        )
    }
}

/// Finds the final head of one reply in input that grows.
#[derive(Default)]
pub(in crate::net) struct HeadReader {
    /// How much of the input holds no blank line, so that a trickle is not searched again and again.
    searched: usize,
    /// The lines in that part.
    lines: usize,
    consumed: usize,
    interim: usize,
}

impl HeadReader {
    /// Takes the final head, and the interim ones before it, from `input`. 101 counts as final.
    pub(in crate::net) fn read(
        &mut self,
        input: &mut BytesMut,
    ) -> Result<Option<Head>, ExchangeError> {
        while !input.is_empty() {
            // Some servers end a body with a line break that its length does not count.
            let blank = input
                .iter()
                .take_while(|byte| matches!(byte, b'\r' | b'\n'))
                .count();
            input.advance(blank);
            self.consumed += blank;

            let known = input.len().min(PROTOCOL.len());
            if !input[..known].eq_ignore_ascii_case(&PROTOCOL[..known]) {
                return Err(ExchangeError::malformed("the reply is not HTTP"));
            }
            let end = self.find_end(input);
            if self.consumed + end.unwrap_or(input.len()) > MAX_HEAD {
                return Err(too_large("the reply's headers are over 300 KiB"));
            }
            let Some(end) = end else {
                return Ok(None);
            };

            // Copied, so that a header which the user keeps does not pin the read buffer.
            let text = Bytes::copy_from_slice(&input[..end]);
            let head = parse(&text, mem::take(&mut self.lines))?;
            input.advance(end);
            self.consumed += end;
            if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
                return Ok(Some(head));
            }
            self.interim += 1;
            if self.interim > MAX_INTERIM {
                return Err(too_large("the server sent over 256 interim replies"));
            }
        }
        Ok(None)
    }

    /// Whether any part of a reply has been seen.
    pub(super) fn has_begun(&self) -> bool {
        self.searched > 0 || self.interim > 0
    }

    fn find_end(&mut self, input: &[u8]) -> Option<usize> {
        let end = memchr_iter(b'\n', &input[self.searched..])
            .map(|at| self.searched + at)
            .inspect(|_| self.lines += 1)
            .find(|&at| matches!(input[..at], [.., b'\n'] | [.., b'\n', b'\r']));
        self.searched = if end.is_some() { 0 } else { input.len() };
        end.map(|at| at + 1)
    }
}

fn parse(text: &Bytes, lines: usize) -> Result<Head, ExchangeError> {
    let (status_line, mut rest) = split_line(text);
    let (version, status) = parse_status(status_line)
        .ok_or_else(|| ExchangeError::malformed("the reply's status line is invalid"))?;
    if let [b' ' | b'\t', ..] = rest {
        return Err(ExchangeError::malformed(
            "the reply's first header is indented",
        ));
    }
    let mut headers = HeaderMap::with_capacity(lines.saturating_sub(2).min(64));
    while !rest.trim_ascii_start().is_empty() {
        let field;
        (field, rest) = split_field(rest);
        let Some(colon) = field.iter().position(|&byte| byte == b':') else {
            return Err(ExchangeError::malformed(
                "a header of the reply has no colon",
            ));
        };
        // A name that is not a token cannot be asked for, and says nothing about framing.
        let Ok(name) = HeaderName::from_bytes(field[..colon].trim_ascii()) else {
            continue;
        };
        let value = field[colon + 1..].trim_ascii();
        let value =
            HeaderValue::from_maybe_shared(text.slice_ref(value)).or_else(|_| repair(value))?;
        headers
            .try_append(name, value)
            .map_err(|_| too_large("the reply has too many headers"))?;
    }
    Ok(Head {
        status,
        version,
        headers,
    })
}

fn parse_status(line: &[u8]) -> Option<(Version, StatusCode)> {
    let mut words = line
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty());
    let version = match words.next()?.get(PROTOCOL.len()..)? {
        b"1.0" => Version::HTTP_10,
        // Some gateways pass on the version of the server behind them.
        [b'1', b'.', b'1'..=b'9'] | b"2" | b"2.0" => Version::HTTP_11,
        _ => return None,
    };
    let code = words.next()?.split(u8::is_ascii_alphabetic).next()?;
    Some((version, StatusCode::from_bytes(code).ok()?))
}

fn split_line(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(memchr(b'\n', text).map_or(text.len(), |at| at + 1))
}

/// Splits after a line and the indented lines that continue it.
fn split_field(text: &[u8]) -> (&[u8], &[u8]) {
    let (_, mut rest) = split_line(text);
    while let [b' ' | b'\t', ..] = rest {
        (_, rest) = split_line(rest);
    }
    text.split_at(text.len() - rest.len())
}

/// Turns folds and control characters into spaces.
fn repair(value: &[u8]) -> Result<HeaderValue, ExchangeError> {
    let parts = value.split(|&byte| byte.is_ascii_control() && !matches!(byte, 0 | b'\t'));
    let parts: Vec<_> = parts
        .map(<[u8]>::trim_ascii)
        .filter(|part| !part.is_empty())
        .collect();
    HeaderValue::from_bytes(&parts.join(&b' '))
        .map_err(|_| ExchangeError::malformed("a header of the reply holds a zero byte"))
}

pub(super) fn too_large(what: &'static str) -> ExchangeError {
    ExchangeError::new(ExchangeErrorKind::TooLarge, what)
}
