//! Regression calibration: a gold value from its surrogate, the row's other columns and its subgroup.
//!
//! A continuous gold value is its surrogate plus a linear correction. A categorical one has a logistic
//! regression for each category, whose surrogate terms are a smoothed misclassification matrix.

mod component_slopes;
mod estimation;
mod evidence;
mod external_estimates;
mod parameters;
mod prediction;
mod priors;
mod strata;
mod terms;
mod validation_rows;

pub(crate) use component_slopes::SlopeSums;
pub(crate) use estimation::{CalibrationSums, ResidualSums};
pub(crate) use evidence::{CalibrationBasis, Evidence, are_in_same_units};
pub(crate) use parameters::Calibration;
pub(crate) use strata::{Stratum, lacks_validation};
pub(crate) use validation_rows::ValidationRows;
