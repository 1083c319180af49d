//! AdamW with clipped gradients, in one pass over the flat weight vector.

use serde::{Deserialize, Serialize};

use crate::math::kernels::{dot, vectorised};
use crate::math::packed;

const FIRST_DECAY: f32 = 0.9;
pub(super) const SECOND_DECAY: f32 = 0.99;
pub(super) const EPSILON: f32 = 1e-6;
const LARGEST_NORM: f32 = 10.0;
/// Added to every gradient, so that idle moments do not decay into slow subnormal numbers.
const GRADIENT_FLOOR: f32 = 1e-15;

/// The factor that clips a gradient with this sum of `squares`.
#[inline(always)]
pub(super) fn clipping_factor(squares: f32) -> f32 {
    LARGEST_NORM / squares.sqrt().max(LARGEST_NORM)
}

/// Weights, and the two moments of their gradients.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Adam {
    #[serde(with = "packed")]
    pub(crate) weights: Vec<f32>,
    #[serde(with = "packed")]
    pub(crate) first: Vec<f32>,
    #[serde(with = "packed")]
    pub(crate) second: Vec<f32>,
}

impl Adam {
    pub(crate) fn new(weights: Vec<f32>) -> Self {
        Self { first: vec![0.0; weights.len()], second: vec![0.0; weights.len()], weights }
    }

    /// Moves the weights by one step. `step` counts the steps that the moments have seen, this one included.
    pub(crate) fn step(&mut self, gradient: &[f32], step: u64, rate: f32, weight_decay: f32) {
        let unbiased = |decay: f32| 1.0 / (1.0 - decay.powf(step as f32));
        let (first_scale, second_scale) = (rate * unbiased(FIRST_DECAY), unbiased(SECOND_DECAY));
        let kept = 1.0 - rate * weight_decay;
        vectorised(
            #[inline(always)]
            || {
                let clip = clipping_factor(dot(gradient, gradient));
                let moments = self.first.iter_mut().zip(&mut self.second);
                for ((weight, (first, second)), gradient) in
                    self.weights.iter_mut().zip(moments).zip(gradient)
                {
                    let gradient = gradient * clip + GRADIENT_FLOOR;
                    *first = FIRST_DECAY * *first + (1.0 - FIRST_DECAY) * gradient;
                    *second = SECOND_DECAY * *second + (1.0 - SECOND_DECAY) * gradient * gradient;
                    *weight =
                        kept * *weight - first_scale * *first / ((second_scale * *second).sqrt() + EPSILON);
                }
            },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_step_moves_each_weight_by_the_rate_after_decay() {
        let mut adam = Adam::new(vec![1.0, 1.0]);
        adam.step(&[0.5, -2.0], 1, 0.1, 0.2);
        assert!((adam.weights[0] - 0.88).abs() < 1e-5 && (adam.weights[1] - 1.08).abs() < 1e-5);
    }
}
