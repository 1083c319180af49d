//! Where each layer lies in the one flat vector that holds all weights.

use std::ops::Range;

use rand::RngExt;

use crate::math::random::Random;

/// An affine layer: an `[outputs, inputs]` matrix, row by row, followed by its bias.
#[derive(Clone, Copy)]
pub(crate) struct LinearLayer {
    pub(crate) inputs: usize,
    pub(crate) outputs: usize,
    offset: usize,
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
        let layer = LinearLayer { inputs, outputs, offset: self.len };
        self.len = layer.bias().end;
        self.layers.push((name.to_owned(), layer, start));
        layer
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
