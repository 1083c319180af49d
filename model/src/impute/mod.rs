//! The fitted model: its file, the blend of its predictors, and the guesses and draws that come of that.

mod charts;
mod completion;
mod draws;
mod ensemble;
mod file;
mod filled;
mod filler;
mod guide;
mod model;
mod other_rows;
mod recurrence;
mod refit;
mod shaped;
mod work;

pub use completion::{Completion, Guess};
pub use draws::Place;
pub(crate) use ensemble::{Case, Ensemble, EnsemblePrediction};
pub use filled::Filled;
pub(crate) use guide::{Guide, LEADING, Reliance};
pub use model::Model;
pub(crate) use model::{Holdout, MAX_WEIGHTS, Prepared};
pub(crate) use refit::Refit;
