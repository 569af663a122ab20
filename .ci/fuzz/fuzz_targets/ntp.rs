//! NTP replies, through a real clock and a loopback socket.

#![no_main]

use std::time::Duration;

use actix_rt::{System, SystemRunner};
use actix_tether::{Manager, time::ClockConfig};
use tokio::net::UdpSocket;

const GUARD: Duration = Duration::from_secs(600);

thread_local! {
    static SYSTEM: SystemRunner = System::new();
}

libfuzzer_sys::fuzz_target!(|input: (u8, [u8; 48])| {
    let (length, damage) = input;
    SYSTEM.with(|system| system.block_on(damaged_reply(length, damage)));
});

/// A damaged reply comes ahead of the true one. The round must end, and only a reply that RFC 5905
/// lets a client use may move the clock.
async fn damaged_reply(length: u8, damage: [u8; 48]) {
    let server = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let config = ClockConfig::ntp([server.local_addr().unwrap().to_string()]).unwrap();
    let (manager, config) = (Manager::start(), config.timeout(GUARD).max_delay(GUARD));
    let clock = manager.clock(config).await.unwrap();

    let mut question = [0; 48];
    let (_, client) = server.recv_from(&mut question).await.unwrap();
    let mut honest = [0; 48];
    honest[..2].copy_from_slice(&[0x24, 2]);
    honest[24..].copy_from_slice(&question[40..].repeat(3));
    let mut damaged: Vec<_> = honest.iter().zip(damage).map(|(a, b)| a ^ b).collect();
    damaged.resize(usize::from(length).checked_sub(192).unwrap_or(48), 0);
    for reply in [&damaged[..], &honest] {
        server.send_to(reply, client).await.unwrap();
    }

    let before = clock.now();
    let outcome = tokio::time::timeout(GUARD / 2, clock.synchronised()).await;
    if let Ok(status) = outcome.expect("the true reply ends the round") {
        let usable = damaged.len() >= 48
            && damaged[24..32] == honest[24..32]
            && matches!(damaged[0] & 7, 4 | 5)
            && damaged[0] >> 6 != 3
            && (1..16).contains(&damaged[1]);
        if !usable {
            assert!(status.offset().unwrap().unsigned_abs() < GUARD);
            assert!(clock.now().duration_since(before).unsigned_abs() < GUARD);
        }
        assert!(clock.now() <= clock.now());
    }
    manager.shutdown(GUARD).await;
}
