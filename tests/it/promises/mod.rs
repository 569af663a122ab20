//! The promises that hold across modules.

mod interleavings;
