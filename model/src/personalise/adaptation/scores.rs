//! Scores, the scale on which an adjustment is additive: a number's mean, or logits of categories.

use crate::data::Field;
use crate::network::Prediction;

/// Probabilities are raised to this, so that a category which the shared model all but rules out can still be
/// learnt.
const LEAST_PROBABILITY: f64 = 1e-4;

/// A number or a binary field has one score. Any other field has one for each category.
pub(super) fn score_count(field: &Field) -> usize {
    if field.output.len() == 2 { 1 } else { field.output.len() }
}

/// A number's mean, the log odds of the second of two categories, or each category's log probability.
pub(super) fn predicted_scores<'p>(
    field: &'p Field,
    prediction: &'p Prediction,
) -> impl Iterator<Item = f64> {
    let (means, log) = (prediction.means(field), |probability: f64| probability.max(LEAST_PROBABILITY).ln());
    (0..score_count(field)).map(move |score| match *means {
        [mean] => mean,
        [first, second] => log(second) - log(first),
        _ => log(means[score]),
    })
}

/// Turns a categorical field's scores back into probabilities.
pub(super) fn set_probabilities(scores: &[f64], probabilities: &mut [f64]) {
    if let &[log_odds] = scores {
        probabilities[1] = 1.0 / (1.0 + (-log_odds).exp());
        probabilities[0] = 1.0 - probabilities[1];
        return;
    }
    let largest = scores.iter().copied().fold(f64::MIN, f64::max);
    probabilities
        .iter_mut()
        .zip(scores)
        .for_each(|(probability, score)| *probability = (score - largest).exp());
    crate::math::normalise(probabilities);
}
