//! Tests of `testkit`.
