//! Framing against arbitrary splits and against tungstenite.
