//! The missingness head p(m | z, π) of equation 7.

use super::perceptron::Perceptron;
use crate::engine::graph::Tensor;
use crate::engine::weights::Layers;

const WIDTH: usize = 16;

pub(crate) struct MissingnessHead(Perceptron);

impl MissingnessHead {
    pub(crate) fn new(layers: &mut Layers, inputs: usize, masks: usize) -> Self {
        Self(Perceptron::new(layers, "missingness", [inputs, WIDTH, masks]))
    }

    /// The logit of each cell being recorded, `[masks, rows]`.
    pub(crate) fn forward<'g, 'a>(&self, latent: Tensor<'g, 'a>, pattern: Tensor<'g, 'a>) -> Tensor<'g, 'a> {
        self.0.forward(latent.concat(&[pattern]))
    }
}
