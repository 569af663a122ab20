//! Content encodings, whole, split, sloppy, damaged and hostile.

use std::io::Read;

use actix_tether::testkit::simulate;
use flate2::{Compression, read};
use futures::stream;

use super::*;

const TEXT: &[u8] = b"bid ask bid ask bid ask bid ask bid ask";
/// `TEXT`, from the reference encoder.
const BROTLI: &[u8] =
    b"\x1b\x26\x00\xf8\x8d\x94\xa9\xe3\x5b\x87\x89\x91\xcd\x49\x90\xb4\xb5\xe8\x27\x1c\x10\x0b\
    \x0f";
/// 256 MiB of zeros, from the same.
const BROTLI_BOMB: &[u8] = b"\
    \xcb\xff\xff\x3f\x00\x24\x00\xe2\xb1\x40\x72\xef\xff\xf8\xff\xff\x07\x80\x04\x40\x1c\x16\
    \x80\xee\xfd\x1f\xff\xff\xff\x00\x90\x00\x88\xc3\x02\xd0\xbd\xff\xe3\xff\xff\x1f\x00\x12\
    \x00\x71\x58\x00\xba\xf7\x7f\xfc\xff\xff\x03\x40\x02\x20\x0e\x0b\x40\xf7\xfe\x8f\xff\xff\
    \x7f\x00\x48\x00\xc4\x61\x01\xe8\xde\xff\xf1\xff\xff\x0f\x00\x09\x80\x38\x2c\x00\xdd\xfb\
    \x3f\xfe\xff\xff\x01\x20\x01\x10\x87\x05\xa0\x7b\xff\xc7\xff\xff\x3f\x00\x24\x00\xe2\xb0\
    \x00\x74\xef\xff\xf8\xff\xff\x07\x80\x04\x40\x1c\x16\x80\xee\xfd\x1f\xff\xff\xff\x00\x90\
    \x00\x88\xc3\x02\xd0\xbd\xff\xe3\xff\xff\x1f\x00\x12\x00\x71\x58\x00\xba\xf7\x7f\xfc\xff\
    \xff\x03\x40\x02\x20\x0e\x0b\x40\xf7\xfe\x8f\xff\xff\x7f\x00\x48\x00\xc4\x61\x01\xe8\xde\
    \xff\xf1\xff\xff\x0f\x00\x09\x80\x38\x2c\x00\xdd\xfb\x3f\xfe\xff\xff\x01\x20\x01\x10\x87\
    \x05\xa0\x7b\xff\xc7\xff\xff\x3f\x00\x24\x00\xe2\xb0\x00\x74\xef\xff\xf8\xff\xff\x07\x80\
    \x04\x40\x1c\x16\x80\xee\xfd\x1f\xff\xff\xff\x00\x90\x00\x88\xc3\x02\xd0\xbd\xff\xe3\xff\
    \xff\x1f\x00\x12\x00\x71\x58\x00\xba\xf7\x7f\xfc\xff\xff\x03\x40\x02\x20\x0e\x0b\x40\xf7\
    \xfe\x8f\xff\xff\x7f\x00\x48\x00\xc4\x61\x01\xe8\xde\xff\xf1\xff\xff\x0f\x00\x09\x80\x38\
    \x2c\x00\xdd\xfb\x3f\xfe\xff\xff\x01\x20\x01\x10\x87\x05\xa0\x7b\xff\xc7\xff\xff\x3f\x00\
    \x24\x00\xe2\xb0\x00\x74\xef\xff\xf8\xff\xff\x07\x80\x04\x40\x1c\x16\x80\xee\xfd\x1f\xff\
    \xff\xff\x00\x90\x00\x88\xc3\x02\xd0\xbd\xff\xe3\xff\xff\x1f\x00\x12\x00\x71\x58\x00\xba\
    \xf7\x7f\xfc\xff\xff\x03\x40\x02\x20\x0e\x0b\x40\xf7\xfe\x8f\xff\xff\x7f\x00\x48\x00\xc4\
    \x61\x01\xe8\xde\xff\xf1\xff\xff\x0f\x00\x09\x80\x38\x2c\x00\xdd\xfb\xbf\xfc\xff\xff\x03\
    \x20\x01\x10\x87\x05\xa0\x7b\xff\x07";

fn all(mut encoder: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    encoder.read_to_end(&mut bytes).unwrap();
    bytes
}

fn gzip(plain: &[u8]) -> Vec<u8> {
    all(read::GzEncoder::new(plain, Compression::default()))
}

fn zstd(plain: &[u8]) -> Vec<u8> {
    zstd::encode_all(plain, 1).unwrap()
}

fn samples() -> [(&'static str, Vec<u8>); 5] {
    [
        ("gzip", gzip(TEXT)),
        (
            "deflate",
            all(read::ZlibEncoder::new(TEXT, Compression::default())),
        ),
        (
            "deflate",
            all(read::DeflateEncoder::new(TEXT, Compression::default())),
        ),
        ("br", BROTLI.into()),
        ("zstd", zstd(TEXT)),
    ]
}

/// The body as decoded from chunks of `split` bytes, and how many bytes were read for it.
fn fetch(encoding: &'static str, body: &[u8], split: usize) -> (Result<Vec<u8>, ErrorKind>, u64) {
    let chunks: Vec<_> = body.chunks(split).map(<[u8]>::to_vec).collect();
    simulate(1, async {
        let reply = move |_: &Request| Reply::chunks(stream::iter(chunks.clone()));
        let venue = venue(move |request| reply(request).header("content-encoding", encoding));
        let host = start(config(&venue).max_body_size(1 << 20)).await;
        let result = host.get("/").send().await;
        assert_eq!(targets(&venue).len(), 1);
        (
            result.map(|r| r.bytes().to_vec()).map_err(|e| e.kind()),
            host.stats().bytes_received,
        )
    })
}

#[test]
fn every_encoding_is_undone_however_it_is_split() {
    let sloppy = [
        ("X-GZIP", gzip(TEXT)),
        ("identity", TEXT.into()),
        ("zstd, none ,gzip", gzip(&zstd(TEXT))),
        ("gzip", [gzip(&TEXT[..5]), gzip(&TEXT[5..])].concat()),
        ("zstd", [zstd(&TEXT[..5]), zstd(&TEXT[5..])].concat()),
        ("gzip", [gzip(TEXT), vec![0; 3]].concat()),
    ];
    for (encoding, body) in samples().into_iter().chain(sloppy) {
        for split in [1, 7, 1000] {
            assert_eq!(
                fetch(encoding, &body, split).0,
                Ok(TEXT.into()),
                "{encoding} by {split}"
            );
        }
    }
    assert_eq!(fetch("gzip", b"", 1).0, Ok(Vec::new()));
    assert_eq!(fetch("unheard-of", b"", 1).0, Ok(Vec::new()));
}

#[test]
fn a_body_that_is_cut_damaged_or_unknown_is_an_error() {
    for (encoding, body) in samples() {
        for len in 1..body.len() {
            assert_eq!(
                fetch(encoding, &body[..len], 9).0,
                Err(ErrorKind::Decode),
                "{encoding} {len}"
            );
        }
        assert_eq!(
            fetch(encoding, &[0xff; 40], 9).0,
            Err(ErrorKind::Decode),
            "{encoding}"
        );
    }
    for encoding in ["compress", "gzip, gzip, gzip, gzip, gzip"] {
        assert_eq!(fetch(encoding, &gzip(TEXT), 9).0, Err(ErrorKind::Decode));
    }
}

#[test]
fn an_inflate_bomb_is_stopped_while_it_inflates() {
    let mebibyte = vec![0; 1 << 20];
    let (gzipped, zstded) = (gzip(&mebibyte), zstd(&mebibyte));
    for (encoding, bomb) in [
        ("gzip", gzipped.repeat(1024)),
        ("zstd", zstded.repeat(1024)),
        ("zstd, gzip", gzip(&zstded.repeat(1024)).repeat(64)),
        ("br", BROTLI_BOMB.into()),
    ] {
        let (result, read) = fetch(encoding, &bomb, 64);
        assert_eq!(result, Err(ErrorKind::TooLarge), "{encoding}");
        // The brotli bomb is so small that it arrives in one read.
        assert!(
            encoding == "br" || read < bomb.len() as u64 / 2,
            "{encoding}: {read}"
        );
    }
    assert_eq!(fetch("gzip", &gzipped, 64).0, Ok(mebibyte.clone()));
    assert_eq!(
        fetch("identity", &[&mebibyte[..], b"!"].concat(), 9999).0,
        Err(ErrorKind::TooLarge)
    );
}

#[test]
fn a_zstd_window_over_8_mib_is_refused() {
    // One raw block of one byte, behind a header that asks for a window of 2 to the `log`.
    let body = |log: u8| [0x28, 0xb5, 0x2f, 0xfd, 0, (log - 10) << 3, 9, 0, 0, b'x'];
    assert_eq!(fetch("zstd", &body(23), 9).0, Ok(b"x".into()));
    assert_eq!(fetch("zstd", &body(24), 9).0, Err(ErrorKind::Decode));
}

#[test]
fn decoding_can_be_switched_off() {
    simulate(1, async {
        let venue = venue(|_| Reply::ok(gzip(TEXT)).header("content-encoding", "gzip"));
        let host = start(config(&venue).decompress(false)).await;
        assert_eq!(host.get("/").send().await.unwrap().bytes(), &gzip(TEXT));
        assert_eq!(venue.record().requests()[0].header("accept-encoding"), None);
    });
}
