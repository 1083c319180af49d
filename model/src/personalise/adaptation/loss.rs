//! The cross-entropy of a categorical field's scores, with its first two derivatives.

use crate::math::kernels::{exp, ln, sigmoid, softplus};

/// The loss's negative gradient in one score, and its second derivative (the curvature).
pub(super) type Derivatives = [f32; 2];

/// Returns the loss of a cell whose category is `truth`, and writes its derivatives in each of the `scores`.
#[inline]
pub(super) fn cross_entropy(truth: f64, scores: &[f64], derivatives: &mut [Derivatives]) -> f64 {
    if let [log_odds] = *scores {
        let probability = sigmoid(log_odds as f32);
        derivatives[0] = [truth as f32 - probability, probability * (1.0 - probability)];
        return f64::from(softplus(log_odds as f32)) - truth * log_odds;
    }
    // Until the total is known, the gradients' places hold the unnormalised probabilities.
    let largest = scores.iter().copied().fold(f64::MIN, f64::max);
    derivatives.iter_mut().zip(scores).for_each(|([odds, _], score)| *odds = exp((score - largest) as f32));
    let total: f32 = derivatives.iter().map(|[odds, _]| odds).sum();
    for (category, in_score) in derivatives.iter_mut().enumerate() {
        let probability = in_score[0] / total;
        *in_score = [f32::from(category == truth as usize) - probability, probability * (1.0 - probability)];
    }
    f64::from(ln(total)) + largest - scores[truth as usize]
}
