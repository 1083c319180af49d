//! The loss that an adjustment minimises, with its first two derivatives.

use crate::math::kernels::{exp, ln, sigmoid, softplus};

/// The second derivative of a typical row's cross-entropy.
const CROSS_ENTROPY_CURVATURE: f32 = 0.2;

/// The loss's negative gradient in one score, and its second derivative (the curvature).
pub(super) type Derivatives = [f32; 2];

/// The loss of one cell, as a function of its scores.
#[derive(Clone, Copy)]
pub(super) enum ScoreLoss {
    Squared,
    /// The cross-entropy of a categorical field that has this many scores.
    CrossEntropy(usize),
}

impl ScoreLoss {
    pub(super) fn score_count(self) -> usize {
        if let Self::CrossEntropy(count) = self { count } else { 1 }
    }

    /// Returns the loss, and writes its derivatives in each score.
    #[inline]
    pub(super) fn at(self, truth: f64, scores: &[f64], derivatives: &mut [Derivatives]) -> f64 {
        match self {
            Self::Squared => {
                derivatives[0] = [(truth - scores[0]) as f32, 1.0];
                0.5 * (truth - scores[0]).powi(2)
            }
            Self::CrossEntropy(1) => {
                let (score, probability) = (scores[0] as f32, sigmoid(scores[0] as f32));
                derivatives[0] = [truth as f32 - probability, probability * (1.0 - probability)];
                (softplus(score) - truth as f32 * score).into()
            }
            Self::CrossEntropy(_) => {
                // Until the total is known, the gradients' places hold the unnormalised probabilities.
                let largest = scores.iter().copied().fold(f64::MIN, f64::max);
                derivatives
                    .iter_mut()
                    .zip(scores)
                    .for_each(|([odds, _], score)| *odds = exp((score - largest) as f32));
                let total: f32 = derivatives.iter().map(|[odds, _]| odds).sum();
                for (category, in_score) in derivatives.iter_mut().enumerate() {
                    let probability = in_score[0] / total;
                    *in_score = [
                        f32::from(category == truth as usize) - probability,
                        probability * (1.0 - probability),
                    ];
                }
                f64::from(ln(total)) + largest - scores[truth as usize]
            }
        }
    }

    pub(super) fn typical_curvature(self) -> f32 {
        if let Self::Squared = self { 1.0 } else { CROSS_ENTROPY_CURVATURE }
    }
}
