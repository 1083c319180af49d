//! The subcommands, which join the other folders to files, the network and the clock.

mod agent;
mod approve;
mod audit;
mod check;
mod encode;
mod findings;
mod flags;
mod local;

pub use agent::Agent;
pub use approve::Approvals;
pub use audit::total_spent;
pub use check::check;
pub use encode::encode;
pub use findings::CheckFindings;
pub use flags::{Extras, Input};
pub use local::{alone, impute, pooled};
