//! The subcommands, which join the other folders to files, the network and the clock.

mod check;
mod encode;
mod findings;
mod local;
mod take_part;

pub use check::check;
pub use encode::encode;
pub use findings::Findings;
pub use local::{alone, impute, pooled};
pub use take_part::Site;
