//! One term's estimate, with its uncertainty.

use serde::{Deserialize, Serialize};

/// The name of the intercept's term.
pub(crate) const INTERCEPT: &str = "(intercept)";

/// The name of a `term` without its categories, as the plan writes it: `arm:sex` for `arm = new:sex = F`.
pub(crate) fn without_categories(term: &str) -> String {
    Vec::from_iter(
        term.split(':').map(|factor| factor.split_once(" = ").map_or(factor, |(column, _)| column)),
    )
    .join(":")
}

/// One term's effect, in its column's original units.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coefficient {
    /// `(intercept)`; or a column, `column^2` or `column = category`, with a colon between the factors of a product.
    pub term: String,
    /// A difference in the outcome's mean, or the logarithm of a [ratio](crate::Family::ratio).
    pub estimate: f64,
    /// The estimate's standard error.
    pub standard_error: f64,
    /// The degrees of freedom of its t distribution; by Barnard and Rubin (1999) when pooled. For a normal distribution they are 10¹².
    pub degrees_of_freedom: f64,
    /// The ends of the 95% interval.
    pub interval: (f64, f64),
    /// The fraction of missing information; zero for a single fit.
    pub missing_information: f64,
    /// The two-sided p-value for no effect. Results of release 0.2 have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub p_value: Option<f64>,
}

impl Coefficient {
    /// Whether it is the intercept or one of an ordinal regression's, and no term's effect.
    pub fn is_intercept(&self) -> bool {
        self.term.starts_with(INTERCEPT)
    }
}
