//! Blocking calls.
