//! The predictors of an adjustment: the terms of its linear part, and the inputs of its trees.

use crate::calibration::Evidence;
use crate::data::{Field, FieldIndex, Layout};

/// Trees split on at most this many fields.
const MOST_INPUTS: usize = 128;
/// Covariates are clamped to this many standard deviations, so that slopes are not extrapolated to outliers.
const LARGEST_COVARIATE: f64 = 4.0;
/// The number of a numeric field's terms that come before the covariates: the intercept, the shared model's
/// prediction, the surrogate's difference from that prediction, and the surrogate's residual given the rest
/// of its row.
pub(crate) const FIELD_TERMS: usize = 4;

/// The number of fields that trees may split on. The shared model's prediction is one input more.
pub(super) fn input_count(layout: &Layout) -> usize {
    layout.fields.len().min(MOST_INPUTS)
}

impl Evidence<'_> {
    /// The visible cells, with NaN for the others. A gold field's cell is never visible while it is imputed.
    pub(super) fn tree_inputs(&self) -> impl Iterator<Item = f32> {
        let Evidence { layout, example, .. } = self;
        (0..input_count(layout)).map(|field| example.seen(FieldIndex(field)).unwrap_or(f32::NAN))
    }

    /// The row's completed covariates, clamped to [`LARGEST_COVARIATE`].
    pub(super) fn bounded_covariates(&self) -> impl Iterator<Item = f64> {
        self.filled.iter().map(|value| value.clamp(-LARGEST_COVARIATE, LARGEST_COVARIATE))
    }

    /// The [`FIELD_TERMS`] of a numeric field. The last two are zero unless it has a visible surrogate.
    pub(super) fn field_terms(&self, field: &Field, predicted: f64) -> [f64; FIELD_TERMS] {
        let (difference, residual) = self
            .face_value(field)
            .map_or((0.0, 0.0), |value| (value - predicted, self.surrogate_residual(field)));
        [1.0, predicted, difference, residual]
    }
}
