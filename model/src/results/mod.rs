//! What a study found, as the user gets it, and Rubin's rules for pooling an estimate over imputations.

mod coefficient;
mod evaluation;
mod regression;
mod rubin;
mod sensitivity;
mod validation;

pub use coefficient::Coefficient;
pub(crate) use coefficient::{INTERCEPT, without_categories};
pub use evaluation::{Accuracy, Correction, Evaluation, Shift, Spending, Subgroup, Trait};
pub use regression::{Analysis, Fitted};
pub use sensitivity::{Sensitivity, TermSensitivity};
pub use validation::{ValidationList, ValidationWave};
