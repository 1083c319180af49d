//! A field's hidden cells as the forest and the twins see them, and the weight that such a learner gets.

use super::samples::{CellSample, FieldSamples};
use super::scores::{outputs_mut, outputs_of, score_count, set_probabilities};
use crate::data::Field;
use crate::evaluate::{WeightEstimate, WeightPrior};

/// The shared model has partly learnt the other rows by heart, so one of those counts only so much beside a held-out row.
const WEIGHT_OF_A_FITTED_ROW: f64 = 0.2;
/// A learner with less weight than this is not worth its time and space.
const LEAST_WEIGHT: f64 = 0.04;

/// Each cell's outputs: a number's value, the indicator of the second of two categories, or that of each category.
pub(super) struct Outcomes<'a> {
    pub(super) cells: &'a [CellSample],
    /// The number of each cell's outputs.
    pub(super) width: usize,
    pub(super) truths: Vec<f32>,
    /// The predictions so far, each by site-level fits that left its cell out.
    pub(super) predictions: Vec<f64>,
}

impl<'a> Outcomes<'a> {
    /// The outcomes of a `field` whose cells have these `scores`.
    pub(super) fn new(field: &Field, FieldSamples { cells, .. }: FieldSamples<'a>, scores: Vec<f64>) -> Self {
        let truths = cells.iter().flat_map(|cell| outputs_of(field, cell.truth as f32)).collect();
        let (width, mut probabilities) = (score_count(field), vec![0.0; field.output.len()]);
        let mut predictions = scores;
        for scores in predictions.chunks_exact_mut(width).filter(|_| !field.is_number()) {
            set_probabilities(scores, &mut probabilities);
            scores.copy_from_slice(outputs_mut(&mut probabilities));
        }
        Self { cells, width, truths, predictions }
    }

    /// Finds by least squares how far a learner's `changes` of the predictions should be made, shrunk towards a `prior`, and makes them
    /// that far. Returns that weight, unless it is negligible.
    pub(super) fn stack(&mut self, changes: &[f64], prior: &WeightPrior) -> Option<f64> {
        let terms = || {
            let outputs = changes.iter().zip(&self.truths).zip(&self.predictions).enumerate();
            outputs.map(|(place, ((&change, &truth), predicted))| {
                let weight = match self.cells[place / self.width] {
                    CellSample { shows_an_outlier: true, .. } => 0.0,
                    CellSample { is_held_out: true, .. } => 1.0,
                    _ => WEIGHT_OF_A_FITTED_ROW,
                };
                (weight * change * change, weight * change, f64::from(truth) - predicted, change)
            })
        };
        let size = Some(terms().map(|(square, ..)| square).sum::<f64>()).filter(|&size| size > 1e-9)?;
        let estimate = terms().map(|(_, weighted, error, _)| weighted * error).sum::<f64>() / size;
        // The errors that the prior's weight leaves do not vanish by chance, as those of the estimate may.
        let noise: f64 = terms()
            .map(|(square, _, error, change)| square * (error - 0.5 * prior.mean * change).powi(2))
            .sum();
        let estimate = WeightEstimate { weight: estimate, variance: noise / (size * size) };
        let weight =
            Some(prior.field_weight(prior.mean, Some(estimate))).filter(|&weight| weight >= LEAST_WEIGHT)?;
        self.predictions
            .iter_mut()
            .zip(changes)
            .for_each(|(predicted, change)| *predicted += weight * change);
        Some(weight)
    }
}
