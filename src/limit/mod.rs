//! Rate limits that actors can share, and backoff.
