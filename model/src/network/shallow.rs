//! The network of a private study: one hidden layer that learns what a Gaussian's imputations miss.
//!
//! Every weight gets noise in every round, so it has a hundredth as many as the usual network.

use rand::RngExt;
use rand_distr::StandardNormal;
use serde::{Deserialize, Serialize};

use crate::math::kernels::dot;
use crate::math::random::Random;

const WIDTH: usize = 32;
/// Inputs are clamped to so many standard deviations.
const LARGEST_INPUT: f64 = 3.0;
/// The input that marks a missing value.
const MISSING_MARK: f64 = 0.5;
/// The first layer's gradient is the shorter, and would drown in the noise. It is lengthened by this before clipping.
const FIRST_LAYER_GAIN: f64 = 2.0;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct ShallowNetwork {
    /// The weights of the two layers, `[hidden, inputs]` and `[outputs, hidden]`.
    pub(crate) layers: [Vec<f64>; 2],
}

/// The inputs and the hidden units of one row.
#[derive(Default)]
pub(crate) struct Activations {
    inputs: Vec<f64>,
    hidden: Vec<f64>,
}

impl ShallowNetwork {
    /// A network whose output layer is zero, so that it changes no imputation yet.
    pub(crate) fn new(covariates: usize, outputs: usize, random: &mut Random) -> Self {
        let [first, second] = Self::sizes(covariates, outputs);
        let weight = |_| random.sample::<f64, _>(StandardNormal) / (covariates as f64).sqrt();
        Self { layers: [(0..first).map(weight).collect(), vec![0.0; second]] }
    }

    fn sizes(covariates: usize, outputs: usize) -> [usize; 2] {
        [WIDTH * (2 * covariates + 1), outputs * WIDTH]
    }

    pub(crate) fn len(&self) -> usize {
        self.layers.iter().map(Vec::len).sum()
    }

    pub(crate) fn fits(&self, covariates: usize, outputs: usize) -> bool {
        self.layers.each_ref().map(Vec::len) == Self::sizes(covariates, outputs)
            && self.layers.iter().flatten().all(|weight| weight.is_finite())
    }

    /// Computes the hidden layer from the `filled` covariates, and from which of them are missing.
    pub(crate) fn forward(
        &self,
        filled: &[f64],
        are_missing: impl Iterator<Item = bool>,
        activations: &mut Activations,
    ) {
        activations.inputs.clear();
        activations
            .inputs
            .extend(filled.iter().map(|covariate| covariate.clamp(-LARGEST_INPUT, LARGEST_INPUT)));
        activations
            .inputs
            .extend(are_missing.map(|is_missing| MISSING_MARK * f64::from(is_missing)).chain([1.0]));
        activations.hidden.clear();
        activations.hidden.extend(
            self.layers[0]
                .chunks_exact(activations.inputs.len())
                .map(|weights| dot(weights, &activations.inputs).max(0.0)),
        );
    }

    /// What the network adds to the imputation of one covariate.
    pub(crate) fn output(&self, activations: &Activations, covariate: usize) -> f64 {
        dot(&self.layers[1][covariate * WIDTH..][..WIDTH], &activations.hidden)
    }

    /// Adds the gradient of the squared `errors` of some outputs to `out`, scaled to a length below one (Bu et al., 2023).
    pub(crate) fn add_gradient(
        &self,
        Activations { inputs, hidden }: &Activations,
        errors: &[(usize, f64)],
        out: &mut [f64],
    ) {
        let hidden_gradient: [f64; WIDTH] = std::array::from_fn(|unit| {
            let terms = errors.iter().map(|&(output, error)| error * self.layers[1][output * WIDTH + unit]);
            if hidden[unit] > 0.0 { FIRST_LAYER_GAIN * terms.sum::<f64>() } else { 0.0 }
        });
        let squares = dot(&hidden_gradient, &hidden_gradient) * dot(inputs, inputs)
            + errors.iter().map(|(_, error)| error * error).sum::<f64>() * dot(hidden, hidden);
        let add = |cells: &mut [f64], values: &[f64], factor: f64| {
            let factor = factor / (squares + 1.0).sqrt();
            cells.iter_mut().zip(values).for_each(|(cell, value)| *cell += factor * value);
        };
        let (first, second) = out.split_at_mut(self.layers[0].len());
        first
            .chunks_exact_mut(inputs.len())
            .zip(hidden_gradient)
            .for_each(|(cells, slope)| add(cells, inputs, slope));
        errors.iter().for_each(|&(output, error)| add(&mut second[output * WIDTH..][..WIDTH], hidden, error));
    }
}
