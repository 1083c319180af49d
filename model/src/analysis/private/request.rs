//! A site's half of a private regression: each row as an observation.

use serde::{Deserialize, Serialize};

use super::equation::{Observed, Point, Solution};
use super::{Formula, census};
use crate::analysis::terms::Factor;
use crate::data::{ColumnIndex, Row, Rows, Schema};
use crate::error::{Error, well_formed};
use crate::math::glm::Family;
use crate::math::kernels::dot;
use crate::settings::Regression;
use crate::sums::{ClippedSum, mean_of_rows};

/// Room is made for the weight of a row that is so many standard deviations less likely to be complete, up to the second.
const UNLIKELY: f64 = 2.3;
const HEAVIEST: f64 = 5.0;
const MOST_TERMS: usize = 256;

/// Inverse probability weights.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Weighting {
    pub(super) columns: Vec<ColumnIndex>,
    coefficients: Vec<f64>,
    /// Of the rows that are complete. It makes their mean weight one.
    share: f64,
    pub(super) heaviest: f64,
    /// Errors that take the weights as known are large enough while those have less noise than sampling error. Beyond
    /// that, variances grow by the ratio.
    pub(super) inflation: f64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Target {
    Census,
    Weights(Vec<ColumnIndex>, Point),
    Outcome(Option<Weighting>, Point),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PrivateRequest {
    pub(crate) regression: Regression,
    pub(super) target: Target,
}

fn factors(schema: &Schema, columns: &[ColumnIndex]) -> Vec<Factor> {
    columns.iter().flat_map(|&own| Factor::all(own.0, &schema.columns[own], 1, 1)).map(|own| own.1).collect()
}

/// Of the weights' equation, with its intercept.
pub(super) fn term_count(schema: &Schema, columns: &[ColumnIndex]) -> usize {
    1 + factors(schema, columns).len()
}

/// `None` if the row has a gap in them.
fn terms(factors: &[Factor], row: &Row) -> Option<Vec<f64>> {
    let values = factors.iter().map(|own| own.value(&row.raw));
    [1.0].into_iter().chain(values).map(|own| own.is_finite().then_some(own)).collect()
}

impl Weighting {
    pub(super) fn new(columns: Vec<ColumnIndex>, share: f64, solution: Solution) -> Self {
        let heaviest = (share + (1.0 - share) * (UNLIKELY * solution.spread).exp()).clamp(1.0, HEAVIEST);
        Self {
            columns,
            coefficients: solution.coefficients,
            share,
            heaviest,
            inflation: solution.noise_ratio.max(1.0),
        }
    }

    fn weight(&self, terms: &[f64]) -> f64 {
        (self.share / Family::Logistic.response(dot(&self.coefficients, terms)).0).min(self.heaviest)
    }
}

impl PrivateRequest {
    pub(crate) fn len(&self, schema: &Schema) -> usize {
        match &self.target {
            Target::Census => {
                Formula::new(&self.regression, schema, false).map_or(0, |own| census::len(&own))
            }
            Target::Weights(_, point) | Target::Outcome(_, point) => point.len(),
        }
    }

    pub(crate) fn clipped_sum(&self, schema: &Schema, rows: &Rows, cost: f64) -> Result<ClippedSum, Error> {
        let formula = &Formula::new(&self.regression, schema, false)?;
        let (columns, weighting) = match &self.target {
            Target::Weights(columns, _) => (&columns[..], None),
            Target::Outcome(Some(own), _) => (&own.columns[..], Some(own)),
            Target::Census | Target::Outcome(None, _) => (&[][..], None),
        };
        well_formed(
            columns.len() < MOST_TERMS && columns.iter().all(|own| own.0 < rows.width()),
            "regressions",
        )?;
        let factors = &factors(schema, columns);
        let fits = match &self.target {
            Target::Census => true,
            Target::Weights(_, point) => point.fits(1 + factors.len()),
            Target::Outcome(_, point) => point.fits(formula.len()),
        };
        let is_weighed = weighting.is_none_or(|own| own.coefficients.len() == 1 + factors.len());
        well_formed(fits && is_weighed && factors.len() < MOST_TERMS, "regressions")?;

        // A row's cells, unless it fails `where`; and its outcome, if it is complete.
        let read = |row: &Row| {
            let cells = Vec::from_iter(formula.columns.iter().map(|&own| row[own]));
            let selects = formula.selects(&cells);
            let outcome = formula.observe(&cells).filter(|_| selects == Some(true)).map(|own| own.outcome);
            (selects != Some(false)).then_some((cells, outcome))
        };
        let observe = |row: &Row| {
            let ((cells, outcome), informing) = (read(row)?, terms(factors, row)?);
            if let Target::Weights(..) = self.target {
                return Some(Observed { terms: informing, outcome: outcome.is_some().into(), weight: 1.0 });
            }
            let (mut terms, outcome) = (vec![0.0; formula.len()], outcome?);
            formula.write_terms(&cells, &mut terms);
            Some(Observed { terms, outcome, weight: weighting.map_or(1.0, |own| own.weight(&informing)) })
        };
        let candidates = &census::candidates(formula, schema);
        let count = |row: u32, out: &mut [f64]| {
            let Some((_, outcome)) = read(rows.row(row)) else { return false };
            let (recorded, unit) =
                (candidates.iter().map(|&own| !rows.row(row)[own].is_nan()), (out.len() as f64).sqrt());
            let all = [true, outcome.is_some()].into_iter().chain(recorded);
            out.iter_mut().zip(all).for_each(|(cell, holds)| *cell += f64::from(holds) / unit);
            true
        };
        ClippedSum::of(rows, (self.len(schema), cost), || {
            |patient: &[u32], out: &mut [f64]| match &self.target {
                Target::Census => mean_of_rows(patient, out, count),
                Target::Weights(_, point) | Target::Outcome(_, point) => point
                    .write(&Vec::from_iter(patient.iter().filter_map(|&row| observe(rows.row(row)))), out),
            }
        })
    }
}
