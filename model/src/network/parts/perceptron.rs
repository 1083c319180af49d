//! The multi-layer perceptron from which gates and heads are made.

use crate::engine::graph::Tensor;
use crate::engine::weights::{Initialiser, Layers, LinearLayer};

/// One hidden SiLU layer and a linear output.
pub(crate) struct Perceptron {
    hidden: LinearLayer,
    output: LinearLayer,
}

impl Perceptron {
    pub(crate) fn new(layers: &mut Layers, name: &str, [inputs, width, outputs]: [usize; 3]) -> Self {
        Self {
            hidden: layers.add(&format!("{name}.hidden"), inputs, width, Initialiser::PLAIN),
            output: layers.add(&format!("{name}.output"), width, outputs, Initialiser::SMALL),
        }
    }

    pub(crate) fn forward<'g, 'a>(&self, x: Tensor<'g, 'a>) -> Tensor<'g, 'a> {
        x.linear(self.hidden).silu().linear(self.output)
    }
}
