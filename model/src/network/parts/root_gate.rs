//! The root gate (equation 3): a soft summary π of a row's pattern of missing values.

use super::perceptron::Perceptron;
use crate::engine::graph::Tensor;
use crate::engine::weights::Layers;

const WIDTH: usize = 16;

pub(crate) struct RootGate(Perceptron);

impl RootGate {
    pub(crate) fn new(layers: &mut Layers, inputs: usize, patterns: usize) -> Self {
        Self(Perceptron::new(layers, "root_gate", [inputs, WIDTH, patterns]))
    }

    /// Maps `[x̃, m]` to π, `[patterns, rows]`.
    pub(crate) fn forward<'g, 'a>(&self, input_and_mask: Tensor<'g, 'a>) -> Tensor<'g, 'a> {
        self.0.forward(input_and_mask).softmax()
    }
}
