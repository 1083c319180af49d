//! What every engine does.

use super::graph::{Graph, TensorId};

/// Runs and differentiates one graph after another.
pub(crate) trait Engine: Send {
    /// Computes every tensor of `graph`.
    fn forward(&mut self, graph: &Graph, weights: &[f32]);

    /// The values of a tensor of the last graph that was run. It must not be an input, or a slice of one.
    fn value(&self, id: TensorId) -> &[f32];

    /// Adds the gradient of `scale * sum(loss)`, in the last graph that was run, to `gradient`.
    fn backward(&mut self, graph: &Graph, weights: &[f32], loss: TensorId, scale: f32, gradient: &mut [f32]);
}
