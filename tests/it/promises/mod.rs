//! Tests of `promises`.
