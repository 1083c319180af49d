//! What a forward pass is for, and what it gives.

use super::parts::Decoded;
use crate::engine::graph::Tensor;

/// Whether a pass trains, at this temperature of the Gumbel-softmax, or imputes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PassMode {
    Training { temperature: f32 },
    Imputing,
}

impl PassMode {
    pub(super) fn temperature(self) -> f32 {
        if let Self::Training { temperature } = self { temperature } else { 1.0 }
    }
}

/// One pass from the input to the decoded cells. A row has a copy for each draw of each pattern set, and
/// the copies of all rows follow one another.
pub(super) struct ForwardPass<'g, 'a> {
    /// softmax(α) of each decision point in turn, `[depth * branches, rows]`.
    pub(super) routing: Tensor<'g, 'a>,
    /// The distribution of each copy's cells.
    pub(super) decoded: Decoded<'g, 'a>,
    /// In training, each row's objective. In imputing, the negative logarithm of each copy's importance
    /// weight, or `None` if there are no copies to weigh.
    pub(super) cost: Option<Tensor<'g, 'a>>,
}
