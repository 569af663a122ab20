//! Helpers that tests of several modules share.

#[allow(dead_code, reason = "each test uses its own part of a recording")]
pub(crate) mod recordings;
