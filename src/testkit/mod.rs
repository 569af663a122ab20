//! A scripted venue for tests.
