//! The predictors of an adjustment: the terms of its linear part, and the inputs of its trees.

use super::scores::score_count;
use crate::calibration::Evidence;
use crate::data::{Field, FieldIndex, Layout};
use crate::network::Prediction;

/// Trees and twins look at no more than this many fields.
const MOST_INPUTS: usize = 128;
/// Covariates are clamped to this many standard deviations, so that slopes are not extrapolated to outliers.
const LARGEST_COVARIATE: f64 = 4.0;
/// The number of a numeric field's terms that come before the covariates: the intercept, the shared model's
/// prediction, the surrogate's difference from that prediction, and the surrogate's residual given the rest
/// of its row.
pub(crate) const FIELD_TERMS: usize = 4;

/// The number of fields that trees and twins look at.
pub(super) fn input_count(layout: &Layout) -> usize {
    layout.fields.len().min(MOST_INPUTS)
}

/// A categorical field gives a forest no more inputs than this.
const MOST_INPUTS_OF_A_FIELD: usize = 12;
/// A missing category's probabilities are rounded to so many steps, which all lie strictly between the recorded indicators. With finer
/// ones, hardly any random threshold would set the recorded cells apart.
const PROBABILITY_STEPS: f64 = 4.0;

/// The number of a field's inputs to a forest: whether it is visible, and its value or its categories' indicators.
fn inputs_of(field: &Field) -> usize {
    1 + score_count(field).min(MOST_INPUTS_OF_A_FIELD)
}

pub(super) fn forest_input_count(layout: &Layout) -> usize {
    layout.fields.iter().take(MOST_INPUTS).map(inputs_of).sum()
}

/// The field that each of a forest's inputs comes from.
pub(super) fn forest_input_fields(layout: &Layout) -> impl Iterator<Item = FieldIndex> {
    layout
        .fields
        .iter()
        .take(MOST_INPUTS)
        .flat_map(|field| std::iter::repeat_n(field.index, inputs_of(field)))
}

/// The inputs of a `field` whose cell is `seen`. If it is not, the shared model's `prediction` stands in for it.
fn forest_inputs(field: &Field, seen: Option<f32>, prediction: &Prediction) -> impl Iterator<Item = f32> {
    let (means, first) = (prediction.means(field), usize::from(field.output.len() == 2));
    let values = (first..first + inputs_of(field) - 1).map(move |output| match seen {
        Some(cell) if field.is_number() => cell,
        Some(cell) => f32::from(cell as usize == output),
        None if field.is_number() => means[output] as f32,
        None => (((means[output] * PROBABILITY_STEPS).floor() + 1.0) / (PROBABILITY_STEPS + 2.0)) as f32,
    });
    [f32::from(seen.is_some())].into_iter().chain(values)
}

impl Evidence<'_> {
    /// Appends the row's inputs to a forest, given the shared model's `prediction`.
    pub(super) fn write_forest_inputs(&self, prediction: &Prediction, inputs: &mut Vec<f32>) {
        for field in self.layout.fields.iter().take(MOST_INPUTS) {
            inputs.extend(forest_inputs(field, self.example.seen(field.index), prediction));
        }
    }

    /// The place and the value that each input of a hidden cell would have if that were in view. Gold is never in view while it is imputed.
    pub(super) fn hidden_forest_inputs(&self, prediction: &Prediction) -> Box<[(u16, f32)]> {
        let (mut hidden, mut first) = (Vec::new(), 0);
        for field in self.layout.fields.iter().take(MOST_INPUTS) {
            let cell = self.example.cells[field.index];
            if self.example.hidden[field.index] && !cell.is_nan() && !field.is_gold() {
                hidden.extend((first..).zip(forest_inputs(field, Some(cell), prediction)));
            }
            first += inputs_of(field) as u16;
        }
        hidden.into()
    }

    /// The visible cells, with NaN for the others. A gold field's cell is never visible while it is imputed.
    pub(super) fn visible_cells(&self) -> impl Iterator<Item = f32> {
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
