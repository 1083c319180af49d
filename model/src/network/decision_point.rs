//! A decision point of the tree (section 3.2.2, steps 1 to 3): a sub-gate and its branches.
//!
//! The branches belong to the depth, not to a path, so rows that parted earlier can meet again.

use crate::engine::graph::Tensor;
use crate::engine::weights::{Layers, Linear, Start};
use crate::settings::{Addition, Hyperparameters};

pub(super) struct DecisionPoint {
    sub_gate: Linear,
    branches: Linear,
    residual: bool,
}

pub(super) struct Decision<'g, 'a> {
    /// h at this depth, `[width, rows]`.
    pub(super) state: Tensor<'g, 'a>,
    /// softmax(α), `[branches, rows]`.
    pub(super) routing: Tensor<'g, 'a>,
}

impl DecisionPoint {
    pub(super) fn new(layers: &mut Layers, hyper: &Hyperparameters, depth: usize, inputs: usize) -> Self {
        let (inputs, shortcuts) = (inputs + hyper.patterns, hyper.has(Addition::Shortcuts));
        // Branches that start alike differ only where the data asks for it.
        let start = if shortcuts { Start::Copies(hyper.branches) } else { Start::PLAIN };
        Self {
            sub_gate: layers.add(&format!("tree.{depth}.sub_gate"), inputs, hyper.branches, Start::PLAIN),
            branches: layers.add(
                &format!("tree.{depth}.branches"),
                inputs,
                hyper.branches * hyper.width,
                start,
            ),
            residual: shortcuts && depth > 0 && !hyper.has(Addition::Shapes),
        }
    }

    /// Routes by straight-through Gumbel-softmax, which is the argmax when `gumbel` is zero.
    pub(super) fn forward<'g, 'a>(
        &self,
        state: Tensor<'g, 'a>,
        pattern: Tensor<'g, 'a>,
        gumbel: Tensor<'g, 'a>,
        temperature: f32,
    ) -> Decision<'g, 'a> {
        let augmented = state.concat(&[pattern]);
        let logits = augmented.linear(self.sub_gate);
        let gate = ((logits + gumbel) * temperature.recip()).softmax();
        let branch = augmented.route(self.branches, gate);
        Decision { state: if self.residual { state + branch } else { branch }, routing: logits.softmax() }
    }
}
