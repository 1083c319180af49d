//! The fitted model: its file, the blend of its predictors, and the guesses and draws that come of that.
//!
//! - The model: `model`, its `file`, and each `refit`.
//! - One row's prediction: `ensemble` blends it, a `guide` and the patient's `other_rows` move it, and `shaped` gives a
//!   number's distribution. `recurrence` learns how much the other rows say.
//! - From a prediction to values: `completion` makes best guesses, and `draws` makes draws.
//! - A table: `charts` goes patient by patient, `filler` keeps each row's `work` to the rules, and `filled` stores the result.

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
