//! Where the body of a reply ends (RFC 9112, sections 6, 7 and 9.3). No I/O.

use ::http::{
    HeaderMap, HeaderName, HeaderValue, StatusCode, Version,
    header::{CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, Entry, TRANSFER_ENCODING},
};
use bytes::{Buf, BytesMut};

use super::head::{Head, MAX_HEAD, too_large};
use crate::net::{
    ExchangeError,
    headers::{list, lists},
};

const MAX_CHUNK_LINE: usize = 16 * 1024;
const PROXY_CONNECTION: HeaderName = HeaderName::from_static("proxy-connection");

/// What remains of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    Length(u64),
    UntilClose,
    ChunkSize,
    ChunkData(u64),
    ChunkEnd,
    Trailers { seen: usize },
}

impl Framing {
    pub(super) const DONE: Self = Self::Length(0);

    /// Returns the framing, and whether the connection can be trusted with another request.
    ///
    /// Leaves `head` with a single, true `Content-Length` if it has a body at all.
    pub(super) fn of(
        head: &mut Head,
        to_head_request: bool,
    ) -> Result<(Self, bool), ExchangeError> {
        let headers = &mut head.headers;
        let says =
            |option| lists(headers, CONNECTION, option) || lists(headers, PROXY_CONNECTION, option);
        let keep_alive = !says("close") && (head.version == Version::HTTP_11 || says("keep-alive"));

        if head.status == StatusCode::NO_CONTENT {
            // A server that declares a body here may go on to send it.
            let empty = !headers.contains_key(TRANSFER_ENCODING)
                && list(headers, CONTENT_LENGTH).all(|length| length == b"0");
            return Ok((Self::DONE, keep_alive && empty));
        }
        if to_head_request
            || head.status == StatusCode::NOT_MODIFIED
            || head.status.is_informational()
        {
            return Ok((Self::DONE, keep_alive));
        }
        if let Some(framing) = transfer_codings(headers)? {
            let contradicted =
                headers.remove(CONTENT_LENGTH).is_some() || head.version == Version::HTTP_10;
            return Ok((
                framing,
                keep_alive && framing == Self::ChunkSize && !contradicted,
            ));
        }
        Ok(match content_length(headers)? {
            Some(length) => (Self::Length(length), keep_alive),
            None => (Self::UntilClose, false),
        })
    }

    /// Moves body bytes from `input` to `out` until it runs out or the body ends. After an error
    /// the same call fails again, so the bytes before it can be delivered first.
    pub(super) fn decode(
        &mut self,
        input: &mut BytesMut,
        out: &mut Vec<u8>,
    ) -> Result<(), ExchangeError> {
        while *self != Self::DONE && !input.is_empty() {
            *self = match *self {
                Self::Length(left) => Self::Length(copy(input, out, left)),
                Self::UntilClose => {
                    copy(input, out, u64::MAX);
                    Self::UntilClose
                }
                Self::ChunkData(left) => match copy(input, out, left) {
                    0 => Self::ChunkEnd,
                    left => Self::ChunkData(left),
                },
                Self::ChunkSize | Self::ChunkEnd | Self::Trailers { .. } => {
                    let Some(end) = input
                        .iter()
                        .take(MAX_CHUNK_LINE)
                        .position(|&byte| byte == b'\n')
                    else {
                        return match input.len() {
                            MAX_CHUNK_LINE.. => {
                                Err(too_large("a chunk header or trailer is over 16 KiB"))
                            }
                            _ => Ok(()),
                        };
                    };
                    let next = self.after_line(&input[..=end])?;
                    input.advance(end + 1);
                    next
                }
            };
        }
        Ok(())
    }

    fn after_line(self, line: &[u8]) -> Result<Self, ExchangeError> {
        let blank = line.iter().all(|byte| matches!(byte, b'\r' | b'\n'));
        match self {
            Self::ChunkEnd if blank => Ok(Self::ChunkSize),
            Self::ChunkEnd => Err(ExchangeError::malformed(
                "a chunk is longer than its size says",
            )),
            Self::Trailers { .. } if blank => Ok(Self::DONE),
            Self::Trailers { seen: MAX_HEAD.. } => {
                Err(too_large("the reply's trailers are over 300 KiB"))
            }
            Self::Trailers { seen } => Ok(Self::Trailers {
                seen: seen + line.len(),
            }),
            _ => match line
                .split(|&byte| byte == b';')
                .next()
                .and_then(|size| number(size, 16))
            {
                Some(0) => Ok(Self::Trailers { seen: 0 }),
                Some(size) => Ok(Self::ChunkData(size)),
                None => Err(ExchangeError::malformed("a chunk's size is invalid")),
            },
        }
    }
}

/// Returns how much of `limit` is left.
fn copy(input: &mut BytesMut, out: &mut Vec<u8>, limit: u64) -> u64 {
    let count = input.len().min(limit.try_into().unwrap_or(usize::MAX));
    out.extend_from_slice(&input[..count]);
    input.advance(count);
    limit - count as u64
}

/// Codings other than `chunked` move to `Content-Encoding`, where they are undone in the same way.
fn transfer_codings(headers: &mut HeaderMap) -> Result<Option<Framing>, ExchangeError> {
    let mut framing = None;
    let mut compressions = Vec::new();
    for coding in list(headers, TRANSFER_ENCODING) {
        if coding.eq_ignore_ascii_case(b"chunked") {
            framing = Some(Framing::ChunkSize);
        } else if coding.eq_ignore_ascii_case(b"identity") || coding.eq_ignore_ascii_case(b"none") {
            continue;
        } else if let Some(known) = ["gzip", "x-gzip", "deflate", "br", "zstd"]
            .into_iter()
            .find(|known| coding.eq_ignore_ascii_case(known.as_bytes()))
            && framing != Some(Framing::ChunkSize)
        {
            framing = Some(Framing::UntilClose);
            compressions.push(HeaderValue::from_static(known));
        } else {
            return Err(ExchangeError::malformed(
                "the reply's Transfer-Encoding is unknown or out of order",
            ));
        }
    }
    for compression in compressions {
        headers
            .try_append(CONTENT_ENCODING, compression)
            .map_err(|_| too_large("the reply has too many headers"))?;
    }
    Ok(framing)
}

fn content_length(headers: &mut HeaderMap) -> Result<Option<u64>, ExchangeError> {
    let mut lines = headers.get_all(CONTENT_LENGTH).into_iter();
    let Some(first) = lines.next() else {
        return Ok(None);
    };
    if let (length @ Some(_), None) = (number(first.as_bytes(), 10), lines.next()) {
        return Ok(length);
    }
    let mut lengths = list(headers, CONTENT_LENGTH).map(|length| number(length, 10));
    let length = lengths
        .next()
        .flatten()
        .ok_or_else(|| ExchangeError::malformed("the reply's Content-Length is invalid"))?;
    let repeated = lengths.try_fold(false, |_, other| (other == Some(length)).then_some(true));
    drop(lengths);
    let differ = || ExchangeError::malformed("the reply has Content-Lengths that differ");
    if repeated.ok_or_else(differ)?
        && let Ok(Entry::Occupied(mut entry)) = headers.try_entry(CONTENT_LENGTH)
    {
        entry.insert(length.into());
    }
    Ok(Some(length))
}

/// Also for chunk sizes: httparse refuses a bare LF there, and takes a blank line for the last chunk.
fn number(text: &[u8], radix: u32) -> Option<u64> {
    let digits = str::from_utf8(text.trim_ascii()).ok()?;
    // The grammar has no sign, though `from_str_radix` takes one.
    u64::from_str_radix(digits, radix)
        .ok()
        .filter(|_| !digits.starts_with('+'))
}
