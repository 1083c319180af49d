//! A site's side of a private regression: each row as an observation.

use serde::{Deserialize, Serialize};

use super::counts;
use super::iterate::{Iterate, WeightedRow};
use super::weights::{CompletenessModel, completeness_factors, completeness_terms};
use crate::analysis::design::Formula;
use crate::data::{ColumnIndex, Row, Rows, Schema};
use crate::error::{Error, well_formed};
use crate::settings::Regression;
use crate::sums::{ClippedSum, mean_of_rows};

/// A site refuses a model of completeness with so many terms.
const MAX_TERMS: usize = 256;

/// The sum that is asked for, with all that a site needs to work it out.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum RequestedSum {
    #[serde(rename = "Census")]
    Counts,
    Weights(Vec<ColumnIndex>, Iterate),
    Outcome(Option<CompletenessModel>, Iterate),
}

/// What a site is asked for one sum of a private regression.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PrivateRegressionRequest {
    pub(crate) regression: Regression,
    pub(super) target: RequestedSum,
}

impl PrivateRegressionRequest {
    /// The length of the sum.
    pub(super) fn cell_count(&self, schema: &Schema) -> usize {
        match &self.target {
            RequestedSum::Counts => {
                Formula::new(&self.regression, schema).map_or(0, |formula| counts::len(&formula))
            }
            RequestedSum::Weights(_, iterate) | RequestedSum::Outcome(_, iterate) => iterate.len(),
        }
    }

    /// The site's sum, in which each patient's vector has a length of at most one.
    pub(super) fn sum(&self, schema: &Schema, rows: &Rows, cost: f64) -> Result<ClippedSum, Error> {
        let formula = &Formula::new(&self.regression, schema)?;
        let (columns, completeness) = match &self.target {
            RequestedSum::Weights(columns, _) => (&columns[..], None),
            RequestedSum::Outcome(Some(model), _) => (&model.columns[..], Some(model)),
            RequestedSum::Counts | RequestedSum::Outcome(None, _) => (&[][..], None),
        };
        well_formed(
            columns.len() < MAX_TERMS && columns.iter().all(|column| column.0 < rows.width()),
            "regressions",
        )?;
        let factors = &completeness_factors(schema, columns);
        let iterate_fits = match &self.target {
            RequestedSum::Counts => true,
            RequestedSum::Weights(_, iterate) => iterate.fits(1 + factors.len()),
            RequestedSum::Outcome(_, iterate) => iterate.fits(formula.len()),
        };
        let weights_fit = completeness.is_none_or(|model| model.coefficients.len() == 1 + factors.len());
        well_formed(iterate_fits && weights_fit && factors.len() < MAX_TERMS, "regressions")?;

        // A row's cells, unless it fails `where`; and its outcome, if it is complete.
        let read = |row: &Row| {
            let cells = Vec::from_iter(formula.columns.iter().map(|&column| row[column]));
            let selects = formula.selects(&cells);
            let outcome = formula
                .observe(&cells)
                .filter(|_| selects == Some(true))
                .map(|observation| observation.outcome);
            (selects != Some(false)).then_some((cells, outcome))
        };
        // `None` unless the row is among those that the complete ones stand for.
        let observe = |row: &Row| {
            let ((cells, outcome), weight_terms) = (read(row)?, completeness_terms(factors, row)?);
            let RequestedSum::Outcome(_, iterate) = &self.target else {
                return Some(Some(WeightedRow {
                    terms: weight_terms,
                    outcome: outcome.is_some().into(),
                    weight: 1.0,
                }));
            };
            let mut terms = vec![0.0; formula.len()];
            formula.write_terms(&cells, &mut terms);
            let weight = completeness.map_or(1.0, |model| {
                model
                    .weight(formula, factors, &weight_terms, iterate.response(&terms).0)
                    .min(iterate.max_weight)
            });
            Some(outcome.map(|outcome| WeightedRow { terms, outcome, weight }))
        };
        let candidates = &counts::candidates(formula, schema);
        let count = |row: u32, out: &mut [f64]| {
            let Some((_, outcome)) = read(rows.row(row)) else { return false };
            let (recorded, unit) =
                (candidates.iter().map(|&column| !rows.row(row)[column].is_nan()), (out.len() as f64).sqrt());
            let indicators = [true, outcome.is_some()].into_iter().chain(recorded);
            out.iter_mut().zip(indicators).for_each(|(cell, holds)| *cell += f64::from(holds) / unit);
            true
        };
        ClippedSum::of(rows, (self.cell_count(schema), cost), || {
            |patient: &[u32], out: &mut [f64]| match &self.target {
                RequestedSum::Counts => mean_of_rows(patient, out, count),
                RequestedSum::Weights(_, iterate) | RequestedSum::Outcome(_, iterate) => {
                    let eligible = Vec::from_iter(patient.iter().filter_map(|&row| observe(rows.row(row))));
                    iterate.write(&Vec::from_iter(eligible.iter().flatten()), eligible.len(), out)
                }
            }
        })
    }
}
