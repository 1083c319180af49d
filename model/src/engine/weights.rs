//! Where each layer lies in the one flat vector that holds all weights.

use std::ops::Range;

use rand::RngExt;

use crate::math::kernels::vectorised;
use crate::math::random::Random;

/// A sparse weight grows only if the mean of its gradients is above this part of their root mean square.
const LASSO_PENALTY: f32 = 0.12;

/// An affine layer: an `[outputs, inputs]` matrix, row by row, followed by its bias.
#[derive(Clone, Copy)]
pub(crate) struct LinearLayer {
    pub(crate) inputs: usize,
    pub(crate) outputs: usize,
    offset: usize,
    /// Whether a lasso penalty on its matrix takes the place of weight decay.
    pub(super) is_sparse: bool,
}

impl LinearLayer {
    pub(crate) fn matrix(self) -> Range<usize> {
        self.offset..self.offset + self.inputs * self.outputs
    }

    /// The part of the matrix that makes one output.
    #[inline(always)]
    pub(super) fn row(self, output: usize) -> Range<usize> {
        self.offset + output * self.inputs..self.offset + (output + 1) * self.inputs
    }

    pub(crate) fn bias(self) -> Range<usize> {
        self.matrix().end..self.matrix().end + self.outputs
    }
}

/// How a layer's matrix starts out. Biases start at zero.
#[derive(Clone, Copy)]
pub(crate) enum Initialiser {
    /// Uniform, with variance `gain² / inputs`.
    Gain(f32),
    /// The given number of stacked copies of one random matrix.
    Copies(usize),
}

impl Initialiser {
    /// For hidden layers, because it keeps a signal's variance.
    pub(crate) const PLAIN: Self = Self::Gain(1.0);
    /// For the posterior, whose log-variances must not start far apart.
    pub(crate) const HALVED: Self = Self::Gain(0.5);
    /// For outputs, so that the first predictions lie near the mean.
    pub(crate) const SMALL: Self = Self::Gain(0.3);
    /// For the prior, which starts near a standard normal.
    pub(crate) const TINY: Self = Self::Gain(0.1);
    pub(crate) const ZERO: Self = Self::Gain(0.0);
}

/// The layers of a network, in the order of the flat vector.
#[derive(Default)]
pub(crate) struct Layers {
    layers: Vec<(String, LinearLayer, Initialiser)>,
    len: usize,
}

impl Layers {
    /// Appends a layer to the flat vector.
    pub(crate) fn add(
        &mut self,
        name: &str,
        inputs: usize,
        outputs: usize,
        start: Initialiser,
    ) -> LinearLayer {
        self.push(name, LinearLayer { inputs, outputs, offset: self.len, is_sparse: false }, start)
    }

    /// Appends a layer that starts at zero, and that [`Self::threshold`] keeps sparse.
    pub(crate) fn add_sparse(&mut self, name: &str, inputs: usize, outputs: usize) -> LinearLayer {
        self.push(name, LinearLayer { inputs, outputs, offset: self.len, is_sparse: true }, Initialiser::ZERO)
    }

    fn push(&mut self, name: &str, layer: LinearLayer, start: Initialiser) -> LinearLayer {
        self.len = layer.bias().end;
        self.layers.push((name.to_owned(), layer, start));
        layer
    }

    /// The lasso's proximal step, after an optimiser's step at this `rate`: it moves the sparse layers' weights towards zero.
    pub(crate) fn threshold(&self, weights: &mut [f32], rate: f32) {
        let penalty = LASSO_PENALTY * rate;
        for layer in self.iter().filter(|layer| layer.is_sparse) {
            vectorised(
                #[inline(always)]
                || {
                    weights[layer.matrix()]
                        .iter_mut()
                        .for_each(|weight| *weight -= weight.max(-penalty).min(penalty))
                },
            );
        }
    }

    /// The number of weights.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = LinearLayer> {
        self.layers.iter().map(|&(_, layer, _)| layer)
    }

    /// The name, shape and range of each tensor, as the model file lists them.
    pub(crate) fn tensors(&self) -> impl Iterator<Item = (String, Vec<usize>, Range<usize>)> {
        self.layers.iter().flat_map(|(name, layer, _)| {
            [
                (format!("{name}.weight"), vec![layer.outputs, layer.inputs], layer.matrix()),
                (format!("{name}.bias"), vec![layer.outputs], layer.bias()),
            ]
        })
    }

    /// Random initial weights.
    pub(crate) fn initial(&self, random: &mut Random) -> Vec<f32> {
        let mut weights = vec![0.0; self.len];
        for &(_, layer, start) in &self.layers {
            let (gain, copies) = match start {
                Initialiser::Gain(gain) => (gain, 1),
                Initialiser::Copies(copies) => (1.0, copies),
            };
            let bound = gain * (3.0 / layer.inputs.max(1) as f32).sqrt();
            let matrix = &mut weights[layer.matrix()];
            let distinct = matrix.len() / copies;
            for index in 0..matrix.len() {
                matrix[index] = match index.checked_sub(distinct) {
                    Some(earlier) => matrix[earlier],
                    None => bound * (2.0 * random.random::<f32>() - 1.0),
                };
            }
        }
        weights
    }
}
