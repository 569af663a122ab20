//! Feeds and budgets over NATS.
