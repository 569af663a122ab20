//! The kit itself, checked with tungstenite and raw sockets, and the examples built on it.

mod routes;
mod sessions;
