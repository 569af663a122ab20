//! A message that is put together piece by piece: fragmented, compressed, or longer than a read.

use flate2::{Decompress, FlushDecompress, Status};

use super::{Fault, Violation};

/// The history that deflate can refer back to.
const WINDOW: usize = 32 * 1024;

#[derive(Debug)]
pub(super) struct Assembly {
    pub(super) is_text: bool,
    pub(super) compressed: bool,
    pub(super) bytes: Vec<u8>,
    /// How much of `bytes` is known to be UTF-8.
    valid: usize,
}

impl Assembly {
    pub(super) fn new(is_text: bool, compressed: bool) -> Self {
        Self {
            is_text,
            compressed,
            bytes: Vec::new(),
            valid: 0,
        }
    }

    /// Fails at the first byte that no continuation could make UTF-8.
    pub(super) fn check_so_far(&mut self) -> Result<(), Violation> {
        if !self.is_text {
            return Ok(());
        }
        match simdutf8::compat::from_utf8(&self.bytes[self.valid..]) {
            Ok(_) => self.valid = self.bytes.len(),
            Err(error) if error.error_len().is_none() => self.valid += error.valid_up_to(),
            Err(_) => return Err(Violation::Utf8),
        }
        Ok(())
    }
}

/// Inflates permessage-deflate. It always keeps its history, which suits a server that does not.
#[derive(Debug)]
pub(crate) struct Inflater {
    stream: Decompress,
    /// The end of the earlier messages, to restart from after a final block.
    history: Vec<u8>,
    /// The present message has had input.
    begun: bool,
    /// The last block was a final one.
    ended: bool,
    restarts: usize,
}

impl Inflater {
    pub(crate) fn new() -> Self {
        Self {
            stream: Decompress::new(false),
            history: Vec::new(),
            begun: false,
            ended: false,
            restarts: 0,
        }
    }

    /// Appends to `out`, which never grows more than a byte past `limit`.
    pub(super) fn feed(
        &mut self,
        mut input: &[u8],
        out: &mut Vec<u8>,
        limit: usize,
    ) -> Result<(), Fault> {
        if input.is_empty() {
            return Ok(());
        }
        if self.ended {
            self.restart(out)?;
        }
        self.begun = true;
        loop {
            if out.len() == out.capacity() {
                let wanted = out.len().max(input.len() * 4).max(256);
                out.reserve_exact(wanted.min(limit + 1 - out.len()));
            }
            let (read, written) = (self.stream.total_in(), out.len());
            let status = self
                .stream
                .decompress_vec(input, out, FlushDecompress::None);
            // First, so that damage further on does not win when it comes in the same read.
            if out.len() > limit {
                return Err(Fault::TooLarge);
            }
            let status = status.map_err(|_| Violation::Compression)?;
            let read = (self.stream.total_in() - read) as usize;
            input = &input[read..];
            if status == Status::StreamEnd {
                self.ended = true;
                if input.is_empty() {
                    return Ok(());
                }
                self.restart(out)?;
            } else if out.len() < out.capacity() {
                if input.is_empty() {
                    return Ok(());
                }
                if read == 0 && out.len() == written {
                    return Err(Violation::Compression.into());
                }
            }
        }
    }

    /// Ends a message with the bytes that RFC 7692 section 7.2.1 has the sender strip.
    pub(super) fn finish(&mut self, out: &mut Vec<u8>, limit: usize) -> Result<(), Fault> {
        // Some servers send an empty message as no bytes, where the RFC has one.
        if self.begun && !self.ended {
            let whole = out.len();
            self.feed(&[0, 0, 0xff, 0xff], out, limit)?;
            // They complete an empty block. If they read as data, the message was cut short.
            if out.len() > whole {
                return Err(Violation::Compression.into());
            }
        }
        if self.ended {
            self.restart(out)?;
        }
        (self.begun, self.restarts) = (false, 0);
        if self.history.len() > 2 * WINDOW {
            self.history.drain(..self.history.len() - WINDOW);
        }
        self.history.extend_from_slice(last_window(out));
        Ok(())
    }

    /// A final block ends the deflate stream, yet later blocks may still refer to what it held.
    fn restart(&mut self, out: &[u8]) -> Result<(), Violation> {
        self.ended = false;
        self.restarts += 1;
        // Each restart copies a window, so a message of nothing but final blocks must not pass.
        if self.restarts > 8 + out.len() / 1024 {
            return Err(Violation::Compression);
        }
        self.stream.reset(false);
        let recent = [last_window(&self.history), last_window(out)].concat();
        let primed = self.stream.set_dictionary(last_window(&recent));
        primed.map(drop).map_err(|_| Violation::Compression)
    }
}

fn last_window(bytes: &[u8]) -> &[u8] {
    &bytes[bytes.len().saturating_sub(WINDOW)..]
}
