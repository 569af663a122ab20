//! Supervised WebSocket connections and HTTP hosts as actix actors.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), warn(clippy::unwrap_used))]

#[cfg(feature = "blocking")]
pub mod blocking;
mod bounded;
pub mod delivery;
mod error;
#[cfg(all(fuzzing, feature = "testkit"))]
#[doc(hidden)]
pub mod fuzzing;
pub mod http;
pub mod limit;
pub mod manager;
#[cfg(feature = "nats")]
pub mod nats;
pub mod net;
pub mod settings;
mod supervise;
#[cfg(feature = "testkit")]
pub mod testkit;
#[cfg(feature = "time")]
pub mod time;
pub mod ws;

pub use error::{BoxError, ConfigError, ConfigErrorKind, Gone, Panic};
pub use manager::Manager;
