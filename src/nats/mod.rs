//! Feeds and budgets that several processes share, through a NATS server with JetStream.
//!
//! A [`Broker`] says where the server is. On one of its [`Feed`]s, a [`Relay`] publishes a
//! connection's events and a [`Remote`] delivers them in another process. [`Broker::budget`] gives
//! a [`Budget`](crate::limit::Budget) that counts with every other of the same name.
//!
//! Each has a link of its own. A relay is a manager's child; the others are tasks on the actix
//! thread that started them.

mod broker;
mod budget;
mod error;
mod feed;
mod link;
mod notice;
mod record;
mod relay;
mod remote;

pub use broker::Broker;
pub use error::{Error, ErrorKind};
pub use feed::Feed;
pub use relay::{Relay, RelayStats};
pub use remote::{Remote, Start};
