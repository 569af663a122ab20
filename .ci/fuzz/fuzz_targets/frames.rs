//! WebSocket frames and permessage-deflate.

#![no_main]

use actix_tether::fuzzing::{Deflate, check_bytes, check_messages};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, [u8; 3], &[u8])| {
    let (mode, size, reads, bytes) = input;
    let (size, reads) = (usize::from(size), reads.map(usize::from));
    let deflate = match mode % 16 {
        0 => Deflate::Off,
        1 => Deflate::Takeover,
        2 => Deflate::NoTakeover,
        3 => Deflate::FinalBlocks,
        raw => return check_bytes(bytes, &reads, 1 + size * size, raw < 10),
    };
    let messages: Vec<_> = bytes.splitn(6, |&byte| byte == 0).map(Vec::from).collect();
    check_messages(&messages, deflate, 1 + size, &reads);
});
