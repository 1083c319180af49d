//! The results of a sensitivity analysis for values that are missing not at random (MNAR).

use serde::{Deserialize, Serialize};

use super::coefficient::Coefficient;

/// A regression over a range of assumed shifts, which all grow together.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sensitivity {
    /// Each column, with the shift that the plan assumes.
    pub shifts: Vec<(String, f64)>,
    /// The multiples of those shifts that were tried, in rising order.
    pub multiples: Vec<f64>,
    /// The results for each coefficient.
    pub terms: Vec<TermSensitivity>,
}

/// One coefficient over the range of shifts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TermSensitivity {
    /// The term's name, as in [`Coefficient::term`].
    pub term: String,
    /// The coefficient at each multiple.
    pub coefficients: Vec<Coefficient>,
    /// The multiple nearest to zero at which the interval includes no effect, interpolated; `None` if no tried one
    /// does.
    pub tipping_point: Option<f64>,
}
