//! The network of a private study: one hidden layer that learns what a Gaussian's guesses miss.
//!
//! Every weight gets noise in every round, so it has a hundredth as many as the usual network.

use rand::RngExt;
use rand_distr::StandardNormal;
use serde::{Deserialize, Serialize};

use crate::math::kernels::dot;
use crate::math::random::Random;

const WIDTH: usize = 32;
/// In standard deviations.
const LARGEST_INPUT: f64 = 3.0;
/// The input that marks a gap.
const GAP: f64 = 0.5;
/// The first layer's gradient is the shorter, and would drown in the noise. It is lengthened by this before clipping.
const FIRST_LAYER_GAIN: f64 = 2.0;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Shallow {
    /// `[hidden, inputs]` and `[outputs, hidden]`.
    pub(crate) layers: [Vec<f64>; 2],
}

/// One row's way through it.
#[derive(Default)]
pub(crate) struct Activations {
    inputs: Vec<f64>,
    hidden: Vec<f64>,
}

impl Shallow {
    /// It changes no guess yet.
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

    /// Shows it the `filled` covariates, and which of them are gaps.
    pub(crate) fn show(&self, filled: &[f64], are_gaps: impl Iterator<Item = bool>, pass: &mut Activations) {
        pass.inputs.clear();
        pass.inputs.extend(filled.iter().map(|own| own.clamp(-LARGEST_INPUT, LARGEST_INPUT)));
        pass.inputs.extend(are_gaps.map(|own| GAP * f64::from(own)).chain([1.0]));
        pass.hidden.clear();
        pass.hidden.extend(
            self.layers[0].chunks_exact(pass.inputs.len()).map(|own| dot(own, &pass.inputs).max(0.0)),
        );
    }

    /// What it adds to the guess at one covariate.
    pub(crate) fn output(&self, pass: &Activations, covariate: usize) -> f64 {
        dot(&self.layers[1][covariate * WIDTH..][..WIDTH], &pass.hidden)
    }

    /// Adds the gradient of the squared `errors` of some outputs to `out`, scaled to a length below one (Bu et al., 2023).
    pub(crate) fn add_gradient(
        &self,
        Activations { inputs, hidden }: &Activations,
        errors: &[(usize, f64)],
        out: &mut [f64],
    ) {
        let back: [f64; WIDTH] = std::array::from_fn(|unit| {
            let pull = errors.iter().map(|&(output, error)| error * self.layers[1][output * WIDTH + unit]);
            if hidden[unit] > 0.0 { FIRST_LAYER_GAIN * pull.sum::<f64>() } else { 0.0 }
        });
        let squares = dot(&back, &back) * dot(inputs, inputs)
            + errors.iter().map(|own| own.1 * own.1).sum::<f64>() * dot(hidden, hidden);
        let add = |cells: &mut [f64], values: &[f64], factor: f64| {
            let factor = factor / (squares + 1.0).sqrt();
            cells.iter_mut().zip(values).for_each(|(cell, value)| *cell += factor * value);
        };
        let (first, second) = out.split_at_mut(self.layers[0].len());
        first.chunks_exact_mut(inputs.len()).zip(back).for_each(|(cells, pull)| add(cells, inputs, pull));
        errors.iter().for_each(|&(output, error)| add(&mut second[output * WIDTH..][..WIDTH], hidden, error));
    }
}
