//! The fast engine: vector kernels on buffers that are reused. This is its state; `forward.rs` has the
//! kernels, and `backward.rs` their derivatives.

use std::ops::Range;

use super::buffer::AlignedBuffer;
use super::gradients::Gradients;
use super::graph::{GraphNode, Op, TensorId};
use super::route::RouteState;

#[derive(Default)]
pub(crate) struct Tape {
    /// The values of all computed tensors, one after another.
    pub(super) values: AlignedBuffer,
    pub(super) locations: Vec<TensorLocation>,
    pub(super) gradients: Gradients,
    /// What each routing operation keeps for the backward pass, by tensor.
    pub(super) routes: Vec<RouteState>,
    /// Each cross-entropy's gradient in its logits, by tensor, which the forward pass keeps for the backward
    /// one.
    pub(super) slopes: Vec<AlignedBuffer>,
    /// Room for a few values for each row.
    pub(super) scratch: AlignedBuffer,
}

/// Where a tensor lies. An input is not copied, and a slice lies within the tensor that it is cut from.
pub(super) struct TensorLocation {
    /// The tensor whose memory it uses: itself, unless it is a slice.
    pub(super) owner: TensorId,
    pub(super) cells: Range<usize>,
}

impl TensorLocation {
    /// The tensor's values, among the inputs of the `nodes` or the `computed` values.
    #[inline(always)]
    pub(super) fn within<'v>(&self, nodes: &[GraphNode<'v>], computed: &'v [f32]) -> &'v [f32] {
        let storage = if let Op::Input(values) = nodes[self.owner].op { values } else { computed };
        &storage[self.cells.clone()]
    }
}
