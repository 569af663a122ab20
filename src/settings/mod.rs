//! Settings read with serde.
