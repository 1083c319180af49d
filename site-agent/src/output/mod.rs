//! What the user gets: the completed table, a summary of it, the report and the evaluation.

mod results;
mod summary;

pub use results::{Outcome, stem};
pub(crate) use results::{ResultFiles, Trained, add_caveat, beside, check_writable, state_beside};
pub use summary::Summary;
