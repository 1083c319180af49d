//! What the user gets: the completed table, a summary of it, the report and the evaluation.

mod completed;
mod converting;
mod results;
mod sample;
mod summary;

pub use completed::Extras;
pub(crate) use completed::write_completed;
pub use results::{Outcome, stem};
pub(crate) use results::{Places, Trained, beside, check_writable, state_beside};
pub use summary::Summary;
