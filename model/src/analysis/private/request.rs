//! A site's half of a private regression: each row as an observation.

use serde::{Deserialize, Serialize};

use super::point::{Observed, Point};
use super::weighting::{Weighting, factors, terms};
use super::{Formula, census};
use crate::data::{ColumnIndex, Row, Rows, Schema};
use crate::error::{Error, well_formed};
use crate::settings::Regression;
use crate::sums::{ClippedSum, mean_of_rows};

const MOST_TERMS: usize = 256;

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

impl PrivateRequest {
    pub(crate) fn len(&self, schema: &Schema) -> usize {
        match &self.target {
            Target::Census => Formula::new(&self.regression, schema).map_or(0, |own| census::len(&own)),
            Target::Weights(_, point) | Target::Outcome(_, point) => point.len(),
        }
    }

    pub(crate) fn clipped_sum(&self, schema: &Schema, rows: &Rows, cost: f64) -> Result<ClippedSum, Error> {
        let formula = &Formula::new(&self.regression, schema)?;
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
        // `None` unless the row is among those that the complete ones stand for.
        let observe = |row: &Row| {
            let ((cells, outcome), informing) = (read(row)?, terms(factors, row)?);
            let Target::Outcome(_, point) = &self.target else {
                return Some(Some(Observed {
                    terms: informing,
                    outcome: outcome.is_some().into(),
                    weight: 1.0,
                }));
            };
            let mut terms = vec![0.0; formula.len()];
            formula.write_terms(&cells, &mut terms);
            let weight = weighting.map_or(1.0, |own| {
                own.weight(formula, factors, &informing, point.response(&terms).0).min(point.heaviest)
            });
            Some(outcome.map(|outcome| Observed { terms, outcome, weight }))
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
                Target::Weights(_, point) | Target::Outcome(_, point) => {
                    let all = Vec::from_iter(patient.iter().filter_map(|&row| observe(rows.row(row))));
                    point.write(&Vec::from_iter(all.iter().flatten()), all.len(), out)
                }
            }
        })
    }
}
