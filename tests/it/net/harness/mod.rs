//! Servers, proxies and certificates whose every detail a test can choose.

mod client;
mod pki;
mod proxy;
mod server;

use std::time::Duration;

use actix_tether::net::{self, Check, DialError};
pub(super) use client::{both_protocols_work, connection, echo, fetch, host};
pub(super) use pki::{Ca, Identity, server_tls};
pub(super) use proxy::{Asked, MockProxy};
pub(super) use server::{Server, canned, listen, read_head};

/// Only a hang takes this long, however busy the machine.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

pub(super) async fn check(net: &net::Config, url: &str) -> Result<Check, DialError> {
    net.check(url, PATIENCE).await
}
