//! Bounded queues from one producer to many subscribers.
