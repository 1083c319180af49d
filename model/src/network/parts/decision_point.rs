//! A decision point of the tree (section 3.2.2, steps 1 to 3): a sub-gate and its branches.
//!
//! The branches belong to the depth, not to a path, so rows that parted earlier can meet again.

use crate::engine::graph::Tensor;
use crate::engine::weights::{Initialiser, Layers, LinearLayer};
use crate::settings::{Addition, Hyperparameters};

pub(crate) struct DecisionPoint {
    sub_gate: LinearLayer,
    branches: LinearLayer,
    residual: bool,
}

/// What a decision point gives for each row.
pub(crate) struct Decision<'g, 'a> {
    /// The state h at this depth, `[width, rows]`.
    pub(crate) state: Tensor<'g, 'a>,
    /// The branches' probabilities softmax(α), `[branches, rows]`.
    pub(crate) routing: Tensor<'g, 'a>,
}

impl DecisionPoint {
    pub(crate) fn new(layers: &mut Layers, hyper: &Hyperparameters, depth: usize, inputs: usize) -> Self {
        let (inputs, shortcuts) = (inputs + hyper.patterns, hyper.has(Addition::Shortcuts));
        // Branches that start alike differ only where the data asks for it.
        let start = if shortcuts { Initialiser::Copies(hyper.branches) } else { Initialiser::PLAIN };
        Self {
            sub_gate: layers.add(
                &format!("tree.{depth}.sub_gate"),
                inputs,
                hyper.branches,
                Initialiser::PLAIN,
            ),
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
    pub(crate) fn forward<'g, 'a>(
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
