//! The actor that creates, tracks, restarts and shuts down connections and hosts.

mod actor;
mod builder;
mod connections;
mod error;
mod handle;
mod hosts;
mod messages;
mod registry;
mod report;
mod restart;

pub use actor::ManagerActor;
pub use builder::Builder;
pub use connections::{CreateConnection, FindConnection};
pub use error::CreateError;
pub use handle::Manager;
pub use hosts::{CreateHost, FindHost};
pub use messages::{List, Remove, Shutdown, Subscribe};
pub use registry::ChildInfo;
pub use report::{Report, ShutdownSummary};
pub use restart::RestartPolicy;

pub use crate::supervise::ChildKind;
