//! tungstenite's framing without its I/O, so that the script decides what is answered and when.

use std::io::{self, Read, Write};

use bytes::{Buf, Bytes, BytesMut};
use tokio_tungstenite::tungstenite::{
    Error, Message, WebSocket,
    protocol::{
        Role, WebSocketConfig,
        frame::{
            FrameHeader,
            coding::{Control, Data, OpCode},
        },
    },
};

use super::Outgoing;
use crate::testkit::{Payload, Seen};

/// The code that stands for a Close frame without one.
const NO_CODE: u16 = 1005;

pub(in crate::testkit) fn message(
    payload: &Payload,
    sizes: impl IntoIterator<Item = usize>,
) -> Outgoing {
    let mut kind = match payload {
        Payload::Text(_) => Data::Text,
        Payload::Binary(_) => Data::Binary,
    };
    let mut rest = payload.bytes();
    let mut wire = Vec::with_capacity(rest.len() + 10);
    for size in sizes {
        if size >= rest.len() {
            break;
        }
        encode(OpCode::Data(kind), false, &rest[..size], &mut wire);
        (kind, rest) = (Data::Continue, &rest[size..]);
    }
    encode(OpCode::Data(kind), true, rest, &mut wire);
    Outgoing::Bytes(wire.into())
}

pub(in crate::testkit) fn ping(payload: Bytes) -> Outgoing {
    Outgoing::Bytes(control(Control::Ping, &payload))
}

pub(in crate::testkit) fn pong(payload: Bytes) -> Outgoing {
    Outgoing::Bytes(control(Control::Pong, &payload))
}

pub(in crate::testkit) fn close(code: u16, reason: &str) -> Outgoing {
    let payload = match code {
        NO_CODE => Vec::new(),
        _ => [&code.to_be_bytes(), reason.as_bytes()].concat(),
    };
    Outgoing::Close(control(Control::Close, &payload))
}

fn control(kind: Control, payload: &[u8]) -> Bytes {
    let mut wire = Vec::new();
    encode(OpCode::Control(kind), true, payload, &mut wire);
    wire.into()
}

fn encode(opcode: OpCode, is_final: bool, payload: &[u8], wire: &mut Vec<u8>) {
    let header = FrameHeader {
        opcode,
        is_final,
        ..FrameHeader::default()
    };
    header
        .format(payload.len() as u64, wire)
        .expect("a Vec takes every write");
    wire.extend_from_slice(payload);
}

/// Turns the client's bytes into what they say.
pub(super) struct Decoder(WebSocket<Unread>);

impl Decoder {
    pub(super) fn new(unread: BytesMut) -> Self {
        let config = WebSocketConfig::default()
            .read_buffer_size(1024)
            .max_frame_size(Some(1 << 28))
            .max_message_size(Some(1 << 28));
        Self(WebSocket::from_raw_socket(
            Unread(unread),
            Role::Server,
            Some(config),
        ))
    }

    pub(super) fn unread(&mut self) -> &mut BytesMut {
        &mut self.0.get_mut().0
    }

    pub(super) fn next(&mut self) -> Option<Seen> {
        Some(match self.0.read() {
            Ok(Message::Text(text)) => Seen::Message(text.as_str().into()),
            Ok(Message::Binary(bytes)) => Seen::Message(bytes.into()),
            Ok(Message::Ping(payload)) => Seen::Ping(payload),
            Ok(Message::Pong(payload)) => Seen::Pong(payload),
            Ok(Message::Close(Some(close))) => {
                Seen::Close(close.code.into(), close.reason.as_str().into())
            }
            Ok(Message::Close(None)) => Seen::Close(NO_CODE, String::new()),
            Ok(Message::Frame(_)) | Err(Error::Io(_)) => return None,
            Err(Error::ConnectionClosed | Error::AlreadyClosed) => {
                let unread = std::mem::take(self.unread());
                return (!unread.is_empty())
                    .then(|| Seen::Invalid("bytes after a Close frame".into()));
            }
            Err(error) => Seen::Invalid(error.to_string()),
        })
    }
}

/// Feeds tungstenite from a buffer, and discards the replies that it makes by itself.
struct Unread(BytesMut);

impl Read for Unread {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        if self.0.is_empty() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        (&mut self.0).reader().read(buf)
    }
}

impl Write for Unread {
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        Ok(buf.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
