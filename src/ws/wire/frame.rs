//! Frame headers: parsing a server's, and writing ours.

/// A way in which a server broke RFC 6455 or RFC 7692.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Violation {
    /// A reserved bit was set that no agreed extension explains.
    #[error("a reserved bit is set")]
    ReservedBit,
    /// The opcode is reserved.
    #[error("an unknown opcode")]
    Opcode,
    /// Only clients mask.
    #[error("a masked frame")]
    Masked,
    /// A length was not in its shortest form, or had its top bit set.
    #[error("a badly encoded length")]
    Length,
    /// A control frame was fragmented, or longer than 125 bytes.
    #[error("a fragmented or oversized control frame")]
    ControlFrame,
    /// A continuation had no start, or a message began inside another.
    #[error("fragments out of order")]
    Fragmentation,
    /// A text message or a close reason was not UTF-8.
    #[error("text that is not UTF-8")]
    Utf8,
    /// A close frame had half a code, or one that may not be sent.
    #[error("an invalid close code")]
    CloseCode,
    /// A compressed message did not inflate.
    #[error("corrupt compressed data")]
    Compression,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Opcode {
    Continuation = 0,
    Text = 1,
    Binary = 2,
    Close = 8,
    Ping = 9,
    Pong = 10,
}

impl Opcode {
    pub(crate) fn is_control(self) -> bool {
        self as u8 >= 8
    }
}

pub(super) const FIN: u8 = 0x80;
const COMPRESSED: u8 = 0x40;
const MASKED: u8 = 0x80;

#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) fin: bool,
    pub(super) compressed: bool,
    pub(super) opcode: Opcode,
    pub(super) size: usize,
    pub(super) payload: u64,
}

impl Header {
    /// `None` if more bytes are needed.
    pub(super) fn parse(bytes: &[u8]) -> Result<Option<Self>, Violation> {
        let [first, second, rest @ ..] = bytes else {
            return Ok(None);
        };
        let (fin, compressed) = (first & FIN != 0, first & COMPRESSED != 0);
        let opcode = match first & 0x0f {
            0 => Opcode::Continuation,
            1 => Opcode::Text,
            2 => Opcode::Binary,
            8 => Opcode::Close,
            9 => Opcode::Ping,
            10 => Opcode::Pong,
            _ => return Err(Violation::Opcode),
        };
        if first & 0x30 != 0 || (compressed && !matches!(opcode, Opcode::Text | Opcode::Binary)) {
            return Err(Violation::ReservedBit);
        }
        if second & MASKED != 0 {
            return Err(Violation::Masked);
        }
        if opcode.is_control() && (!fin || *second > 125) {
            return Err(Violation::ControlFrame);
        }
        let (size, payload, least) = match (*second, rest.first_chunk(), rest.first_chunk()) {
            (126, Some(&two), _) => (4, u16::from_be_bytes(two).into(), 126),
            (127, _, Some(&eight)) => (10, u64::from_be_bytes(eight), 1 << 16),
            (126 | 127, ..) => return Ok(None),
            (short, ..) => (2, short.into(), 0),
        };
        if !(least..1 << 63).contains(&payload) {
            return Err(Violation::Length);
        }
        Ok(Some(Self {
            fin,
            compressed,
            opcode,
            size,
            payload,
        }))
    }
}

/// An uncompressed frame of ours. It can be encoded piece by piece.
#[derive(Debug)]
pub(crate) struct OutFrame<'a> {
    opcode: Opcode,
    payload: &'a [u8],
    mask: [u8; 4],
    is_final: bool,
}

impl<'a> OutFrame<'a> {
    pub(crate) fn new(opcode: Opcode, payload: &'a [u8], mask: [u8; 4]) -> Self {
        Self {
            opcode,
            payload,
            mask,
            is_final: true,
        }
    }

    /// Says whether it ends its message, as it does by default.
    #[inline]
    pub(crate) fn fin(self, is_final: bool) -> Self {
        Self { is_final, ..self }
    }

    /// The length of a data frame's payload.
    pub(crate) fn data_len(&self) -> Option<usize> {
        (!self.opcode.is_control()).then_some(self.payload.len())
    }

    /// The length on the wire.
    pub(crate) fn len(&self) -> usize {
        Self::len_for(self.payload.len())
    }

    #[inline]
    pub(crate) fn len_for(payload: usize) -> usize {
        2 + Self::extra_length(payload) + 4 + payload
    }

    /// Appends the frame from byte `offset` on. The payload stops when `out` is `limit` long.
    #[inline]
    pub(crate) fn encode(&self, offset: usize, limit: usize, out: &mut Vec<u8>) {
        let (header, size) = self.header();
        put(
            out,
            header >> (8 * offset.min(size)),
            size.saturating_sub(offset),
        );
        let from = offset.saturating_sub(size);
        let to = self
            .payload
            .len()
            .min(from + limit.saturating_sub(out.len()));

        let key = u32::from_le_bytes(self.mask).rotate_right(8 * (from % 4) as u32);
        let (blocks, tail) = self.payload[from..to].as_chunks::<16>();
        let start = out.len();
        out.extend_from_slice(blocks.as_flattened());
        let (words, _) = out[start..].as_chunks_mut::<4>();
        for word in words {
            *word = (u32::from_le_bytes(*word) ^ key).to_le_bytes();
        }
        let last = match self.payload[..to].last_chunk() {
            Some(&end) => u128::from_le_bytes(end).unbounded_shr(128 - 8 * tail.len() as u32),
            None => (tail.iter()).rfold(0, |last, &byte| last << 8 | u128::from(byte)),
        };
        let key = u128::from(key) * 0x1_0000_0001_0000_0001_0000_0001;
        put(out, last ^ key, tail.len());
    }

    /// With its first byte lowest, and its size.
    #[inline]
    fn header(&self) -> (u128, usize) {
        let len = self.payload.len();
        let extra = Self::extra_length(len);
        let (short, long) = match extra {
            0 => (len as u8, 0),
            2 => (126, (len as u16).swap_bytes().into()),
            _ => (127, (len as u64).swap_bytes()),
        };
        let fin = if self.is_final { FIN } else { 0 };
        let start = u16::from_le_bytes([fin | self.opcode as u8, MASKED | short]);
        let rest = u128::from(long) | u128::from(u32::from_le_bytes(self.mask)) << (8 * extra);
        (u128::from(start) | rest << 16, 6 + extra)
    }

    /// The bytes that the length takes after the header's second.
    #[inline]
    fn extra_length(payload: usize) -> usize {
        match payload {
            0..126 => 0,
            126..65_536 => 2,
            _ => 8,
        }
    }
}

/// Appends the lowest `count` bytes. They stay in registers: a small array that is written in
/// pieces and then copied whole stalls the processor.
#[inline]
fn put(out: &mut Vec<u8>, bytes: u128, count: usize) {
    let end = out.len() + count;
    out.extend_from_slice(&bytes.to_le_bytes());
    out.truncate(end);
}
