//! RMSprop whose second moments are kept for each layer's inputs and outputs, and not for each weight: Adafactor
//! (Shazeer and Stern, 2018). They then cost next to nothing to send, and a step needs no root for each weight.

use super::adam::{EPSILON, SECOND_DECAY, clipping_factor};
use super::weights::{Layers, LinearLayer};
use crate::math::kernels::{dot, sum, vectorised, zip1};

/// The most that a weight moves in one step, in learning rates. It bounds a weight whose gradient is far
/// larger than the moments of its input and output predict.
const LARGEST_STEP: f32 = 4.0;
/// Keeps idle moments from decaying into slow subnormal numbers.
const LEAST_SQUARE: f32 = 1e-30;

pub(crate) struct Adafactor<'l> {
    layers: &'l Layers,
    /// For each layer, the running mean of the squared gradient at each output, each input and each bias.
    squares: Vec<f32>,
    scratch: Vec<f32>,
}

impl Layers {
    /// How many second moments [`Adafactor`] keeps.
    pub(crate) fn factor_count(&self) -> usize {
        self.iter().map(|layer| 2 * layer.outputs + layer.inputs).sum()
    }
}

/// Splits the factors of one layer's outputs, inputs and biases off the front.
#[inline(always)]
fn next_layer<'f>(factors: &mut &'f mut [f32], layer: LinearLayer) -> [&'f mut [f32]; 3] {
    [layer.outputs, layer.inputs, layer.outputs]
        .map(|count| factors.split_off_mut(..count).unwrap_or_default())
}

/// Moves the `weights` against their `slopes`, which it clears. Each slope is scaled by `factor` and by its
/// entry in `inverses`, and weights decay to the share `kept`.
#[inline(always)]
fn descend(weights: &mut [f32], slopes: &mut [f32], factor: f32, inverses: &[f32], kept: f32, rate: f32) {
    for ((weight, slope), inverse) in weights.iter_mut().zip(slopes).zip(inverses) {
        *weight = kept * *weight
            - rate * (std::mem::take(slope) * factor * inverse).clamp(-LARGEST_STEP, LARGEST_STEP);
    }
}

impl<'l> Adafactor<'l> {
    /// An optimiser that goes on from the [`Self::roots`] of an earlier one.
    pub(crate) fn new(layers: &'l Layers, roots: &[f32]) -> Self {
        Self {
            layers,
            squares: roots.iter().map(|root| root * root).collect(),
            scratch: vec![0.0; roots.len()],
        }
    }

    /// The roots of the second moments, which are not too small for a fixed-point sum.
    pub(crate) fn roots(&self) -> Vec<f32> {
        self.squares.iter().map(|square| square.sqrt()).collect()
    }

    /// Moves the `weights`, and clears the `gradient`. `step` counts the steps that the moments have seen, this one included.
    pub(crate) fn step(
        &mut self,
        weights: &mut [f32],
        gradient: &mut [f32],
        step: u64,
        rate: f32,
        weight_decay: f32,
    ) {
        let (unbiased, kept) = ((1.0 - SECOND_DECAY.powf(step as f32)).recip(), 1.0 - rate * weight_decay);
        vectorised(
            #[inline(always)]
            || {
                let clip = self.update_moments(gradient);
                zip1(&mut self.scratch, &self.squares, |inverse, square| {
                    *inverse = ((unbiased * square).sqrt() + EPSILON).recip()
                });
                let (mut squares, mut inverses) = (&mut self.squares[..], &mut self.scratch[..]);
                for layer in self.layers.iter() {
                    let [output_squares, ..] = next_layer(&mut squares, layer);
                    let root_mean_square =
                        (unbiased * sum(output_squares) / output_squares.len().max(1) as f32).sqrt();
                    let [outputs, inputs, biases] = next_layer(&mut inverses, layer);
                    for (output, inverse) in outputs.iter().enumerate() {
                        let row = layer.row(output);
                        descend(
                            &mut weights[row.clone()],
                            &mut gradient[row],
                            clip * root_mean_square * inverse,
                            inputs,
                            if layer.is_sparse { 1.0 } else { kept },
                            rate,
                        );
                    }
                    descend(
                        &mut weights[layer.bias()],
                        &mut gradient[layer.bias()],
                        clip,
                        biases,
                        kept,
                        rate,
                    );
                }
            },
        );
    }

    /// Takes the `gradient` into the second moments, and returns the factor that clips it.
    #[inline(always)]
    fn update_moments(&mut self, gradient: &[f32]) -> f32 {
        let (mut means, mut total) = (&mut self.scratch[..], 0.0);
        for layer in self.layers.iter() {
            let [outputs, inputs, biases] = next_layer(&mut means, layer);
            let share = (layer.outputs as f32).recip();
            inputs.fill(0.0);
            for (output, mean) in outputs.iter_mut().enumerate() {
                let row = &gradient[layer.row(output)];
                *mean = dot(row, row) / layer.inputs.max(1) as f32;
                zip1(inputs, row, |mean, slope| *mean += share * slope * slope);
            }
            zip1(biases, &gradient[layer.bias()], |square, slope| *square = slope * slope);
            total += sum(outputs) * layer.inputs as f32 + sum(biases);
        }
        let clip = clipping_factor(total);
        zip1(&mut self.squares, &self.scratch, |running, square| {
            *running = SECOND_DECAY * *running + (1.0 - SECOND_DECAY) * clip * clip * square + LEAST_SQUARE
        });
        clip
    }
}

#[cfg(test)]
mod tests {
    use super::super::weights::Initialiser;
    use super::*;

    #[test]
    fn a_first_gradient_of_rank_one_moves_each_weight_by_the_rate_after_decay() {
        let mut layers = Layers::default();
        layers.add("wide", 3, 2, Initialiser::PLAIN);
        layers.add("bias alone", 0, 1, Initialiser::PLAIN);
        let slopes = [0.1, -0.2, 0.3, -0.4, 0.8, -1.2, 0.5, -7.0, 0.9];
        let (mut weights, mut gradient) = ([1.0; 9], slopes);
        Adafactor::new(&layers, &vec![0.0; layers.factor_count()]).step(
            &mut weights,
            &mut gradient,
            1,
            0.1,
            0.2,
        );
        for (weight, slope) in weights.into_iter().zip(slopes) {
            assert!((weight - (0.98 - 0.1 * slope.signum())).abs() < 1e-4, "{weights:?}");
        }
        assert_eq!(gradient, [0.0; 9]);
    }
}
