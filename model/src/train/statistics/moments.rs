//! Each number's mean and variance. They are summed twice, each time on the scale found before, so that fixed-point sums keep
//! their precision.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::data::{Column, ColumnIndex, ColumnKind, PerColumn, Scale, Schema};
use crate::disclosure::{Guarded, Released, Support, disclosable, dominant_values};
use crate::error::Error;
use crate::math::random::Seed;
use crate::roles::Draft;
use crate::settings::Settings;
use crate::site_data::Split;
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::{Sum, sum};

/// The first pass may be too coarse to see a narrow column's spread. The second is taken at no less than this fraction of the
/// first one's scale.
const FINEST_RESCALING: f64 = 1e-4;
/// A smaller variance in the second pass is rounding, and the column is constant.
const CONSTANT_VARIANCE: f64 = 1e-7;
/// A mean and a variance show a patient twice, so that is their leverage in all.
const MOMENTS: f64 = 2.0;

/// Refines each number's scale by its mean and variance.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ColumnMoments {
    #[serde(rename = "again")]
    is_first_pass: bool,
}

#[derive(Clone, Default)]
pub(crate) struct MomentRequest;

sum! {
    /// Sums of one column's standardised values, within its outlier limits.
    #[derive(Default)]
    struct PowerSums {
        count: f64,
        sum: f64,
        squares: f64,
        /// The sum of the values before warping, divided by the column's [`range`].
        unwarped: f64,
    }
}

disclosable! {
    struct MomentSums {
        columns: PerColumn<Guarded<PowerSums>>,
    }
}

/// The distance between a column's outlier limits.
fn range(scale: &Scale) -> f64 {
    (scale.outlier_limits.1 - scale.outlier_limits.0).max(1e-30)
}

/// One row of each patient that is within the column's outlier limits, with its value, less any that would dominate the sums.
fn moment_rows(scale: &Scale, column: ColumnIndex, split: Split) -> Vec<(u32, f64)> {
    let cells = split
        .for_statistics
        .one_each(|row| !split.row(row)[column].is_nan())
        .map(|row| (row, split.row(row)[column].into()));
    let mut kept = Vec::from_iter(cells.filter(|&(_, value)| scale.is_inside(value)));
    kept.sort_unstable_by_key(|&(row, _)| row);
    let mut warped = Vec::from_iter(kept.iter().map(|&(_, value)| scale.warp(value)));
    while let Some(&place) = dominant_values(split.disclosure, &warped).first() {
        kept.swap_remove(place);
        warped.swap_remove(place);
    }
    kept
}

impl MomentSums {
    fn zero(schema: &Schema) -> Self {
        Self { columns: vec![Guarded::default(); schema.columns.len()].into() }
    }

    fn of(schema: &Schema, split: Split) -> Self {
        let column = |(index, column): (usize, &Column)| {
            let Some(scale) = column.scale() else { return Guarded::default() };
            let (rows, mut sums) = (moment_rows(scale, ColumnIndex(index), split), PowerSums::default());
            // With one weight in all columns, a total less its parts would show the patient who lacks one.
            let weights = split.weights.freshened(Seed(index as u64));
            for &(row, value) in &rows {
                let weight = weights.of(split.rows().patients.of(row), MOMENTS / rows.len() as f64);
                let standardised = scale.standardise(value);
                sums.count += weight;
                sums.sum += weight * standardised;
                sums.squares += weight * standardised * standardised;
                sums.unwarped += weight * value / range(scale);
            }
            Guarded::resting_on(sums, Support::of(rows.len()))
        };
        Self { columns: schema.columns.raw.par_iter().enumerate().map(column).collect::<Vec<_>>().into() }
    }
}

impl Request for MomentRequest {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Statistics)
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        Ok(site.release(MomentSums::of(&draft.parameters.schema, site.split)))
    }
}

impl ColumnMoments {
    pub(crate) fn start() -> Self {
        Self { is_first_pass: true }
    }
}

impl Stage for ColumnMoments {
    type Model = Draft;
    type Request = MomentRequest;

    fn phase(&self) -> Phase {
        Phase::Statistics
    }

    fn request(&self, _: &Draft, _: &Study) -> MomentRequest {
        MomentRequest
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        MomentSums::zero(&draft.parameters.schema).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        let schema = &mut draft.parameters.schema;
        let moments = MomentSums::zero(schema).read(total);
        for (column, sums) in schema.columns.iter_mut().zip(moments.columns) {
            let ColumnKind::Continuous(scale) = &mut column.kind else { continue };
            // If every site withheld its sums, the column is not modelled.
            scale.recorded &= sums.count > 0.0;
            let count = sums.count.max(1.0);
            let mean = sums.sum / count;
            let variance = match sums.squares / count - mean.powi(2) {
                variance if self.is_first_pass => variance.max(FINEST_RESCALING.powi(2)),
                variance if variance < CONSTANT_VARIANCE => 0.0,
                variance => variance,
            };
            scale.refine(mean, variance);
            scale.mean = scale.cofactor.map_or(scale.centre, |_| sums.unwarped / count * range(scale));
        }
        study.apply_given_columns(schema);
        Ok(Flow::done_if(!std::mem::take(&mut self.is_first_pass)))
    }
}
