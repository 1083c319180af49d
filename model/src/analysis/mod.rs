//! Regressions on the completed rows of all sites, fitted from sums and pooled over draws.

mod estimate;
mod formula;
mod rubin;
mod screening;

pub(crate) use estimate::{Estimate, StepSums};
pub(crate) use formula::Formula;
pub(crate) use rubin::pool;
pub(crate) use screening::Versions;

use serde::{Deserialize, Serialize};

use crate::data::{ColumnIndex, Rows, Schema};
use crate::error::{Error, well_formed};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::settings::Regression;
use crate::sums::{Ledger, RowSet, Rule, Screened};

/// The results of one [`Regression`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Analysis {
    /// The outcome's column; for a logistic regression, also the label whose log odds are modelled.
    pub outcome: String,
    /// Linear or logistic.
    pub family: Family,
    /// The number of draws.
    pub draws: usize,
    /// Pooled over the draws by Rubin's rules.
    pub pooled: Fitted,
    /// With surrogates in place of gold, on the rows without a gap.
    pub naive: Fitted,
}

/// Coefficients, or the reason why there are none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fitted {
    /// The rows that were used.
    pub rows: u64,
    /// The intercept first.
    pub coefficients: Vec<Coefficient>,
    /// What went wrong, and what to do about it.
    pub problem: Option<String>,
    /// The terms that have no coefficient, because too few patients at any one site have that label.
    #[serde(default)]
    pub withheld: Vec<String>,
}

/// One term's effect, in its column's own units.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coefficient {
    /// `(intercept)`, a column, or `column = label`.
    pub term: String,
    /// A difference in the outcome's mean, or a log odds ratio.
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

/// A column of a row, as recorded.
pub(crate) fn recorded(rows: &Rows) -> impl Fn(usize, ColumnIndex) -> f64 + Copy {
    |row, column| rows.row(row as u32)[column].into()
}

impl Formula {
    /// For a fit to the rows without a gap.
    pub(crate) fn screen_complete(
        &self,
        schema: &Schema,
        rows: &Rows,
        ledger: &mut Ledger,
        also_summed: &[&RowSet],
    ) -> Screened {
        let cell = |_, row, column| recorded(rows)(row, column);
        Versions { recorded: rows, count: 1, cell }.screen(self, schema, ledger, also_summed)
    }
}

impl Regression {
    /// Fits it to those of `rows` that have no gap in its columns. `schema` is that of a fitted model.
    pub fn fit(&self, schema: &Schema, rows: &Rows) -> Result<Fitted, Error> {
        well_formed(rows.width() == schema.columns.len(), "columns")?;
        let formula = Formula::new(self, schema, false)?;
        let mut estimate = Estimate::new(&formula);
        let complete =
            formula.screen_complete(schema, rows, &mut Ledger::new(Rule::default(), Seed(0), None), &[]);
        while let Some(sums) = estimate.sums(&formula, &complete, recorded(rows)) {
            estimate.absorb(&formula, &sums);
        }
        Ok(pool(&formula, std::slice::from_ref(&estimate)))
    }
}

#[cfg(test)]
mod tests;
