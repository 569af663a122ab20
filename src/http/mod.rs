//! HTTP host actors.
