//! Tests of `nats`.
