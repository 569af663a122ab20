//! Venue time.
