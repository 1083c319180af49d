//! A hospital's agent. The stable interface is the `site-agent` command; these items serve the
//! simulator and the tests.
//!
//! Each folder imports only from those before it: `read`, `table`, `privacy`, `link`, `output`, `study`,
//! `commands`. The loose files import nothing from this crate.

mod commands;
mod compute;
mod link;
mod model_file;
mod output;
mod privacy;
mod progress;
mod read;
mod state;
mod study;
mod table;

pub use commands::{Findings, Site, alone, check, encode, impute, pooled};
pub use compute::compute;
pub use model_file::ModelFiles;
pub use output::{Extras, Outcome, Summary, stem};
pub use privacy::Policy;
pub use progress::{Meter, Reading, Traffic};
pub use read::{Input, serve_as_decoder};
