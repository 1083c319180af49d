//! Each number's mean and variance. They are summed twice, each time on the scale found before, so that fixed-point sums keep
//! their precision.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::data::{Column, ColumnIndex, ColumnKind, PerColumn, Scale, Schema};
use crate::disclosure::{Guarded, Released, Support, disclosable};
use crate::error::Error;
use crate::roles::Draft;
use crate::settings::Settings;
use crate::site_data::{Split, moment_rows};
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::{Sum, sum};

/// The first pass may be too coarse to see a narrow column's spread. The second is taken at no less than this fraction of the
/// first one's scale.
const FINEST_RESCALING: f64 = 1e-4;
/// A smaller variance in the second pass is rounding, and the column is constant.
const CONSTANT_VARIANCE: f64 = 1e-7;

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

impl MomentSums {
    fn zero(schema: &Schema) -> Self {
        Self { columns: vec![Guarded::default(); schema.columns.len()].into() }
    }

    fn of(schema: &Schema, split: Split) -> Self {
        let column = |(index, column): (usize, &Column)| {
            let Some(scale) = column.scale() else { return Guarded::default() };
            let (rows, mut sums) = (moment_rows(schema, index.into(), split), PowerSums::default());
            for value in rows.ones().map(|row| f64::from(split.row(row as u32)[ColumnIndex(index)])) {
                let standardised = scale.standardise(value);
                sums.count += 1.0;
                sums.sum += standardised;
                sums.squares += standardised * standardised;
                sums.unwarped += value / range(scale);
            }
            Guarded::resting_on(sums, Support::of(rows.count_ones(..)))
        };
        Self { columns: schema.columns.raw.par_iter().enumerate().map(column).collect::<Vec<_>>().into() }
    }
}

impl Request for MomentRequest {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Statistics)
    }

    fn is_planned(&self, plan: &Settings) -> bool {
        plan.privacy.is_none()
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
