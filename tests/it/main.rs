//! Tests through the public API: one folder per module, one file per behaviour.

mod http;
mod layers;
mod limit;
mod manager;
#[cfg(feature = "nats")]
mod nats;
mod net;
mod promises;
mod support;
mod testkit;
mod time;
mod venues;
mod ws;
