//! What a regression found, as the user gets it.

use serde::{Deserialize, Serialize};

use super::sensitivity::Sensitivity;
use super::terms::INTERCEPT;
use crate::math::glm::Family;

/// The results of one [`Regression`](crate::Regression).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Analysis {
    /// The outcome's column; also the label whose log odds are modelled, or the event that ends a time.
    pub outcome: String,
    /// Its kind.
    pub family: Family,
    /// The number of draws. A private study has none, and weights the complete rows.
    pub draws: usize,
    /// Pooled over the draws by Rubin's rules.
    pub pooled: Fitted,
    /// With surrogates in place of gold, on the rows without a gap.
    pub naive: Fitted,
    /// The plan's `where`.
    #[serde(default, rename = "where")]
    pub condition: Option<String>,
    /// Each site has its own intercept or baseline hazard, and none is given.
    #[serde(default)]
    pub by_site: bool,
    /// The errors are sandwich errors, clustered by patient if the plan names one.
    #[serde(default)]
    pub robust: bool,
    /// If the plan assumes a shift that reaches one of its columns.
    #[serde(default)]
    pub sensitivity: Option<Sensitivity>,
}

/// Coefficients, or the reason why there are none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fitted {
    /// The rows that were used.
    pub rows: u64,
    /// The intercept first, if the sites share one.
    pub coefficients: Vec<Coefficient>,
    /// What went wrong, and what to do about it.
    pub problem: Option<String>,
    /// The terms that have no coefficient, because too few patients at any one site have that label.
    #[serde(default)]
    pub withheld: Vec<String>,
    /// The terms that have none because the other labels are compared with them, where the rows lack the first label.
    #[serde(default)]
    pub references: Vec<String>,
    /// The terms whose coefficients would be infinite, and are penalised.
    #[serde(default)]
    pub separated: Vec<String>,
    /// In a logistic or a Cox regression, the rows with an event.
    #[serde(default)]
    pub events: Option<u64>,
}

/// One term's effect, in its column's own units.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coefficient {
    /// `(intercept)`; or a column, `column^2` or `column = label`, with a colon between the factors of a product.
    pub term: String,
    /// A difference in the outcome's mean, or the logarithm of a [ratio](Family::ratio).
    pub estimate: f64,
    /// Its standard error.
    pub standard_error: f64,
    /// Those of its t distribution; by Barnard and Rubin (1999) when pooled.
    pub degrees_of_freedom: f64,
    /// The ends of the 95% interval.
    pub interval: (f64, f64),
    /// The fraction of missing information; zero for a single fit.
    pub missing_information: f64,
}

impl Fitted {
    pub(super) fn failed(problem: &str) -> Self {
        Self { problem: Some(problem.to_owned()), ..Self::default() }
    }

    /// That of the term with this name.
    pub fn coefficient(&self, term: &str) -> Option<&Coefficient> {
        self.coefficients.iter().find(|own| own.term == term)
    }
}

impl Coefficient {
    /// Whether it is the intercept, and no term's effect.
    pub fn is_intercept(&self) -> bool {
        self.term == INTERCEPT
    }
}
