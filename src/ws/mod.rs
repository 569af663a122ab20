//! WebSocket connection actors.
