//! The client side of RFC 6455, and RFC 7692 inbound, with no I/O.

mod assembly;
mod buffer;
#[cfg(any(test, all(fuzzing, feature = "testkit")))]
#[cfg_attr(test, expect(unreachable_pub, reason = "only `fuzzing` exports it"))]
pub(crate) mod checks;
mod decoder;
mod frame;
pub(crate) mod handshake;
#[cfg(test)]
mod tests;

pub(super) use assembly::Inflater;
pub(super) use buffer::{Buffer, Input};
pub(super) use decoder::{Decoder, Fault, Item};
pub use frame::Violation;
pub(super) use frame::{Opcode, OutFrame};
