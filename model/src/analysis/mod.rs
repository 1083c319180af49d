//! Regressions on the completed rows of all sites, fitted from sums and pooled over draws.

mod analysing;
mod blueprint;
mod cautions;
mod chain;
mod cox;
mod design;
mod estimate;
mod formula;
mod gathering;
mod local;
mod private;
mod rubin;
mod sample;
mod screening;
mod selection;
mod sensitivity;
mod step;
mod terms;

pub(crate) use analysing::{Analysing, AnalysisSums};
pub(crate) use blueprint::Blueprint;
pub(crate) use chain::{Chains, Scheme, choose_auxiliaries};
pub(crate) use formula::Formula;
pub(crate) use gathering::{Gathering, Home};
pub(crate) use local::LocalAnalysis;
pub(crate) use private::{PrivateFit, PrivateRequest};
pub(crate) use selection::{LocalSelection, SelectionSums};
pub(crate) use sensitivity::MULTIPLES;
pub use sensitivity::{Sensitivity, TermSensitivity};

use serde::{Deserialize, Serialize};

use crate::data::{Rows, Schema};
use crate::error::{Error, well_formed};
use crate::math::glm::Family;
use crate::settings::Regression;
use crate::sums::{Rule, Sum};
use estimate::Estimate;
use sample::Sample;
use step::StepSums;

/// Bounds the memory of the versions of a table that are worked on at once.
const NUMBERS_AT_ONCE: usize = 1 << 24;

/// The results of one [`Regression`].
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
    /// That of the term with this name.
    pub fn coefficient(&self, term: &str) -> Option<&Coefficient> {
        self.coefficients.iter().find(|own| own.term == term)
    }
}

impl Coefficient {
    /// Whether it is the intercept, and no term's effect.
    pub fn is_intercept(&self) -> bool {
        self.term == terms::INTERCEPT
    }
}

/// How many of so many `versions` one thread takes in turn, if each has `width` numbers for a row.
fn versions_per_task(sample: &Sample, width: usize, versions: usize) -> usize {
    (versions * width * sample.recorded.len()).div_ceil(NUMBERS_AT_ONCE).max(1)
}

impl Regression {
    /// Fits it to those of `rows` that have no gap in its columns. `schema` is that of a fitted model.
    pub fn fit(&self, schema: &Schema, rows: &Rows) -> Result<Fitted, Error> {
        self.fit_across(schema, &[rows])
    }

    /// The same for the rows of several `sites`, which matters to `by_site` and to a Cox regression.
    pub fn fit_across(&self, schema: &Schema, sites: &[&Rows]) -> Result<Fitted, Error> {
        well_formed(sites.iter().all(|rows| rows.width() == schema.columns.len()), "columns")?;
        let formula = Formula::new(self, schema, false)?;
        let design = |rows: &&Rows| {
            let cells = Sample::new(rows, formula.columns.clone(), |_| false).recorded;
            formula.design(
                formula.usable_rows(&cells).ones().map(|row| (row, cells.row(row), 1.0)),
                &rows.patients,
            )
        };
        let (designs, mut estimate) = (Vec::from_iter(sites.iter().map(design)), Estimate::new(&formula));
        while let Some(mut total) = estimate.zero_sums(&formula) {
            designs
                .iter()
                .flat_map(|own| estimate.sums(&formula, own, Rule::default()))
                .for_each(|own| total.add(&own));
            estimate.absorb(&formula, &total);
        }
        Ok(rubin::pool(&formula, std::slice::from_ref(&estimate)))
    }
}

#[cfg(test)]
mod tests;
