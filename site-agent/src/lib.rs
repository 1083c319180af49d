//! A hospital's agent. The stable interface is the `site-agent` command; these items serve the
//! simulator and the tests.
//!
//! Each folder imports only from those before it: `state`, `privacy`, `link`, `output`, `study`, `commands`. The
//! loose files import nothing from this crate.

mod commands;
mod compute;
mod link;
mod model_file;
mod output;
mod privacy;
mod progress;

mod state;
mod study;

pub use commands::{
    Agent, Approvals, CheckFindings, Extras, Input, alone, check, encode, impute, pooled, total_spent,
};
pub use compute::compute;
pub use htree_table::serve_as_decoder;
pub use model_file::ModelFiles;
pub use output::{Outcome, Summary, stem};
pub use privacy::Policy;
pub use progress::{Meter, Reading, Traffic};
