//! The buffers in which the tape's backward pass keeps the gradients of tensors.

use super::buffer::AlignedBuffer;
use super::graph::{GraphNode, TensorId};
use crate::math::kernels::zip1;

/// The gradients of a graph's tensors. Each exists only from its first use until it has been propagated, so
/// the few that are alive at once stay in the fastest cache.
#[derive(Default)]
pub(super) struct Gradients {
    pub(super) alive: Vec<Option<AlignedBuffer>>,
    pub(super) spare: Vec<AlignedBuffer>,
}

impl Gradients {
    /// Starts a backward pass, in which the gradient of `loss` is `scale` everywhere.
    pub(super) fn start(&mut self, nodes: &[GraphNode], loss: TensorId, scale: f32) {
        self.alive.resize_with(nodes.len(), || None);
        self.of(nodes, loss).fill(scale);
    }

    /// Room for a tensor's gradient, to be overwritten.
    #[inline(always)]
    pub(super) fn room(&mut self, node: &GraphNode) -> AlignedBuffer {
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.resize(node.features * node.rows);
        buffer
    }

    /// A tensor's gradient so far. It is empty for a tensor that depends on no weight, so that loops over it
    /// do nothing.
    #[inline(always)]
    pub(super) fn of(&mut self, nodes: &[GraphNode], id: TensorId) -> &mut [f32] {
        if nodes[id].learned && self.alive[id].is_none() {
            let mut zeros = self.room(&nodes[id]);
            zeros.fill(0.0);
            self.alive[id] = Some(zeros);
        }
        self.alive[id].as_deref_mut().unwrap_or_default()
    }

    /// Adds `part` to a tensor's gradient.
    #[inline(always)]
    pub(super) fn add(&mut self, nodes: &[GraphNode], id: TensorId, part: &[f32]) {
        if let Some(sum) = &mut self.alive[id] {
            zip1(sum, part, |sum, part| *sum += part);
        } else if nodes[id].learned {
            let mut copy = self.room(&nodes[id]);
            copy.copy_from_slice(part);
            self.alive[id] = Some(copy);
        }
    }

    /// Adds `part` to a tensor's gradient, and takes over its buffer. The first part is thus never copied.
    #[inline(always)]
    pub(super) fn give(&mut self, nodes: &[GraphNode], id: TensorId, part: AlignedBuffer) {
        if nodes[id].learned && self.alive[id].is_none() {
            self.alive[id] = Some(part);
        } else {
            self.add(nodes, id, &part);
            self.spare.push(part);
        }
    }
}
