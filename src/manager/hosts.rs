//! The manager's HTTP hosts.

/// The builder's settings for all hosts together.
#[derive(Debug, Default)]
pub(super) struct Settings {}

/// What all the hosts of one manager share.
#[derive(Debug)]
pub(super) struct Pool {}

impl Settings {
    pub(super) fn build(self) -> Result<Pool, crate::ConfigError> {
        Ok(Pool {})
    }
}
