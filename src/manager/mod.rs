//! The manager actor.
