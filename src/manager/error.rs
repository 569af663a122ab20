//! Why a child could not be created.

use crate::ConfigError;

/// A manager did not create a child.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CreateError {
    /// Fix the config.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// Another child has this name: find that one, remove it, or choose another name.
    #[error("a child named `{name}` already exists")]
    #[non_exhaustive]
    NameTaken {
        /// The name.
        name: String,
    },
    /// The manager has shut down, or is doing so.
    #[error("the manager is shutting down")]
    ShuttingDown,
}
