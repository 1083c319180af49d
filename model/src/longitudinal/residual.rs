//! The model's error in one recorded cell.

use crate::data::Field;
use crate::impute::EnsemblePrediction;

pub(super) struct Residual {
    /// For a number, or for each category, what is recorded and what was predicted.
    pub(super) outputs: Vec<[f32; 2]>,
    /// The variance that the model predicted, summed over a field's categories.
    pub(super) variance: f64,
}

impl Residual {
    /// `None` unless the cell is recorded.
    pub(super) fn of(prediction: &EnsemblePrediction, field: &Field) -> Option<Self> {
        let truth = Some(field.trusted(prediction.evidence.row)).filter(|truth| !truth.is_nan())?;
        if field.is_number() {
            let (mean, variance) = prediction.stacked.gaussian(field);
            return Some(Self { outputs: vec![[truth, mean as f32]], variance });
        }
        let probabilities = prediction.stacked.means(field);
        let outputs = probabilities
            .iter()
            .enumerate()
            .map(|(category, &probability)| [f32::from(category == truth as usize), probability as f32]);
        let squares: f64 = probabilities.iter().map(|probability| probability * probability).sum();
        Some(Self { outputs: outputs.collect(), variance: 1.0 - squares })
    }

    /// The error in one output, had only the part `kept` of the prediction been used, and the field's `mean` for the rest.
    pub(super) fn error(&self, output: usize, kept: f64, mean: f64) -> f64 {
        let [truth, predicted] = self.outputs[output].map(f64::from);
        truth - mean - kept * (predicted - mean)
    }
}
