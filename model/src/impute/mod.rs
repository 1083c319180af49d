//! From a model to the values of a row's missing cells.
//!
//! - An `ensemble` is a prepared model with what one site adds to it (`personalised`, `guide`).
//! - It predicts one `case` after another: the `stacker` runs the `base_learners` and combines them, and `prediction` lets the
//!   site's own layer, the `guidance` of a private study and the patient's other rows move the result.
//! - A prediction gives a `point_imputation` or one of the `draws`, each as a [`Guess`].
//! - The `filler` keeps those values to the rules in each `open_row`, and `filled` stores a table's results.

mod base_learners;
mod binned;
mod case;
mod completion;
mod draws;
mod ensemble;
mod filled;
mod filler;
mod guidance;
mod guide;
mod open_row;
mod personalised;
mod point_imputation;
mod prediction;
mod stacker;

pub(crate) use case::{Case, OtherRow, OtherRowEffect};
pub use completion::{Completion, Guess, Place};
pub(crate) use ensemble::{Ensemble, OtherRowModel};
pub use filled::Filled;
pub(crate) use filler::Filler;
pub(crate) use guide::{Guide, LEADING_SHARE, Reliance};
pub(crate) use open_row::OpenRow;
pub(crate) use personalised::{Personalised, Scratch, SiteLayer, SiteScales};
pub(crate) use prediction::{EnsemblePrediction, RowPredictor};
