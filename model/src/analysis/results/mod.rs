//! What an analysis found, as the user gets it, and Rubin's rules for pooling an estimate over imputations.

mod coefficient;
mod regression;
mod rubin;
mod sensitivity;

pub use coefficient::Coefficient;
pub(crate) use coefficient::INTERCEPT;
pub use regression::{Analysis, Fitted};
pub use sensitivity::{Sensitivity, TermSensitivity};
