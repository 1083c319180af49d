//! The multi-layer perceptron from which gates and heads are made.

use crate::engine::graph::Tensor;
use crate::engine::weights::{Layers, Linear, Start};

/// One hidden SiLU layer and a linear output.
pub(super) struct Perceptron {
    hidden: Linear,
    output: Linear,
}

impl Perceptron {
    pub(super) fn new(layers: &mut Layers, name: &str, [inputs, width, outputs]: [usize; 3]) -> Self {
        Self {
            hidden: layers.add(&format!("{name}.hidden"), inputs, width, Start::PLAIN),
            output: layers.add(&format!("{name}.output"), width, outputs, Start::SMALL),
        }
    }

    pub(super) fn forward<'g, 'a>(&self, x: Tensor<'g, 'a>) -> Tensor<'g, 'a> {
        x.linear(self.hidden).silu().linear(self.output)
    }
}
