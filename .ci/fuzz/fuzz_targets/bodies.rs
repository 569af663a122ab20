//! Content decoding and server-sent events.

#![no_main]

use std::io::Read;

use actix_tether::{
    fuzzing,
    http::{HeaderValue, ServerEvent},
};
use flate2::{
    Compression,
    read::{GzEncoder, ZlibEncoder},
};

/// Where a bomb is left off.
const ENOUGH: usize = 256 * 1024;
/// Encodings, with beginnings that random bytes would take long to find.
const ENCODINGS: [(&str, &[u8]); 8] = [
    ("gzip", b""),
    ("gzip", b"\x1f\x8b\x08\0\0\0\0\0\0\x03"),
    ("deflate", b""),
    ("br", b""),
    ("zstd", b""),
    ("zstd", b"\x28\xb5\x2f\xfd"),
    ("br, deflate", b""),
    ("identity, deflate, Deflate", b""),
];

libfuzzer_sys::fuzz_target!(|input: (u8, u8, u8, &[u8])| {
    let (mode, choice, size, bytes) = input;
    let (choice, size) = (usize::from(choice), 1 + usize::from(size));
    match mode % 4 {
        0 => any_body(choice, bytes, size),
        1 => encoded_body(choice, bytes, size),
        2 => any_events(bytes, 1 + choice, size),
        _ => sent_event(&String::from_utf8_lossy(bytes), choice, size),
    }
});

/// `None` if the body is invalid or a bomb. No step may give more than 32 KiB.
fn decode(encoding: &str, bytes: &[u8], size: usize) -> Option<Vec<u8>> {
    let chunks = bytes.chunks(size).map(|chunk| chunk.to_vec().into());
    let (encoding, mut body) = (HeaderValue::from_str(encoding).unwrap(), Vec::new());
    let whole = fuzzing::decode(encoding, chunks.collect(), |piece| {
        assert!(piece.len() <= 32 * 1024);
        body.extend_from_slice(piece);
        body.len() < ENOUGH
    });
    whole.then_some(body)
}

fn any_body(choice: usize, bytes: &[u8], size: usize) {
    let (encoding, start) = ENCODINGS[choice % 8];
    let bytes = [start, bytes].concat();
    let (whole, split) = (
        decode(encoding, &bytes, usize::MAX),
        decode(encoding, &bytes, size),
    );
    // libzstd makes fewer checks on a frame that it is given whole.
    if encoding != "zstd" || (whole.is_some() && split.is_some()) {
        assert_eq!(whole, split);
    }
}

/// Two layers come off again, and a body that is cut short never passes for a whole one.
fn encoded_body(choice: usize, body: &[u8], size: usize) {
    let names = [choice % 3, choice / 3 % 3].map(|at| ["gzip", "deflate", "zstd"][at]);
    let bytes = names.iter().fold(body.to_vec(), |plain, name| {
        let (plain, level, mut out) = (&plain[..], Compression::fast(), Vec::new());
        match *name {
            "gzip" => _ = GzEncoder::new(plain, level).read_to_end(&mut out).unwrap(),
            "deflate" => {
                _ = ZlibEncoder::new(plain, level)
                    .read_to_end(&mut out)
                    .unwrap()
            }
            _ => out = zstd::bulk::compress(plain, 1).unwrap(),
        }
        out
    });
    let encoding = names.join(", ");
    assert_eq!(decode(&encoding, &bytes, size).as_deref(), Some(body));
    let short = &bytes[..1 + choice % (bytes.len() - 1)];
    assert_eq!(decode(&encoding, short, size), None);
}

fn events(bytes: &[u8], limit: usize, size: usize) -> Vec<Option<ServerEvent>> {
    let chunks = bytes.chunks(size).map(|chunk| chunk.to_vec().into());
    fuzzing::events(chunks.collect(), limit)
}

fn any_events(bytes: &[u8], limit: usize, size: usize) {
    let bytes = [b"data:", bytes].concat();
    let whole = events(&bytes, limit, usize::MAX);
    assert_eq!(whole, events(&bytes, limit, size));
    // What is over the limit is skipped, and takes no later event with it.
    let followed = events(
        &[&bytes[..], b"\n\n\ndata\n\n"].concat(),
        limit.max(4),
        size,
    );
    assert!(matches!(followed.last(), Some(Some(last)) if last.data().is_empty()));
    for event in whole.iter().flatten() {
        assert!(event.data().chars().count() <= limit);
        assert!(!event.data().contains('\r') && !event.name().is_empty());
    }
}

fn sent_event(data: &str, choice: usize, size: usize) {
    let (data, end) = (data.replace('\r', ""), ["\n", "\r", "\r\n"][choice % 3]);
    let lines = data.split('\n').map(|line| format!("data: {line}{end}"));
    let text = format!("\u{feff}id: 7{end}:{end}{}{end}", String::from_iter(lines));
    let events = events(text.as_bytes(), usize::MAX, size);
    let events: Vec<_> = events
        .iter()
        .flatten()
        .map(|it| (it.data(), it.id()))
        .collect();
    assert_eq!(events, [(&data[..], Some("7"))]);
}
