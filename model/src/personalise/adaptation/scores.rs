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

/// The outputs of a `field` that holds this encoded `cell`.
pub(super) fn outputs_of(field: &Field, cell: f32) -> impl Iterator<Item = f32> + use<> {
    let count = score_count(field);
    (0..count).map(move |output| if count == 1 { cell } else { f32::from(output == cell as usize) })
}

/// What forests and twins predict of a field's `means`: all of them, or of two probabilities only the second.
pub(super) fn outputs_mut(means: &mut [f64]) -> &mut [f64] {
    if means.len() == 2 { &mut means[1..] } else { means }
}

/// Makes a categorical field's `means` probabilities again, after its [outputs](outputs_mut) have been moved.
pub(super) fn mend_probabilities(means: &mut [f64]) {
    match means {
        [_] => return,
        [first, second] => *first = 1.0 - *second,
        _ => {}
    }
    means.iter_mut().for_each(|probability| *probability = probability.max(LEAST_PROBABILITY));
    crate::math::normalise(means);
}
