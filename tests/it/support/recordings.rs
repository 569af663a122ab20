//! Reads recorded exchange traffic from the folder named by `TETHER_FEEDS`.
//!
//! The files are cryptofeed's `sample_data`, which is not part of this project. A line is
//! `URL <-> TIME` (opened), `URL <- TIME: PAYLOAD` (sent), `TIME: PAYLOAD` (received) or
//! `URL -> TIME: BODY` (an HTTP reply).

use std::{env, fs, path::PathBuf};

use actix_tether::testkit::Payload;

/// One recorded file.
#[derive(Debug, Default)]
pub(crate) struct Recording {
    pub(crate) name: String,
    /// What the client received over WebSocket, in order.
    pub(crate) received: Vec<Payload>,
    /// What the client sent over WebSocket, in order.
    pub(crate) sent: Vec<Payload>,
    /// The URL and body of each HTTP reply.
    pub(crate) replies: Vec<(String, String)>,
}

/// The file of this name, or `None` when `TETHER_FEEDS` is unset and the test should skip.
pub(crate) fn read(name: &str) -> Option<Recording> {
    let path = folder()?.join(name);
    let text =
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    let mut recording = Recording {
        name: name.into(),
        ..Recording::default()
    };
    for line in text.lines() {
        let Some((head, body)) = line.split_once(": ") else {
            continue;
        };
        if let Some((url, _)) = head.split_once(" -> ") {
            recording.replies.push((url.into(), body.into()));
        } else if head.contains(" <- ") {
            recording.sent.push(payload(body));
        } else if head.parse::<f64>().is_ok() {
            recording.received.push(payload(body));
        }
    }
    Some(recording)
}

/// Every WebSocket recording, by name, or `None` when `TETHER_FEEDS` is unset.
pub(crate) fn websockets() -> Option<Vec<Recording>> {
    let files = fs::read_dir(folder()?).expect("TETHER_FEEDS names a folder");
    let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.contains(".ws.")).collect();
    assert!(!names.is_empty(), "TETHER_FEEDS holds no recordings");
    names.sort();
    names.iter().map(|name| read(name)).collect()
}

fn folder() -> Option<PathBuf> {
    let folder = env::var_os("TETHER_FEEDS");
    if folder.is_none() {
        eprintln!("skipped: TETHER_FEEDS is not set");
    }
    folder.map(PathBuf::from)
}

/// Binary messages are written as Python bytes literals.
fn payload(body: &str) -> Payload {
    let [b'b', b'\'' | b'"', literal @ .., _] = body.as_bytes() else {
        return body.into();
    };
    let mut rest = literal.iter().copied();
    let mut bytes = Vec::new();
    while let Some(byte) = rest.next() {
        bytes.push(match byte {
            b'\\' => match rest.next().unwrap() {
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                b'x' => {
                    let digits = [rest.next().unwrap(), rest.next().unwrap()];
                    u8::from_str_radix(str::from_utf8(&digits).unwrap(), 16).unwrap()
                }
                quoted => quoted,
            },
            plain => plain,
        });
    }
    bytes.into()
}
