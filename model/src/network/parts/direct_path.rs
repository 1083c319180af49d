//! A sparse linear path from a row's cells straight to the categories' logits.
//!
//! On a case report form, one answer often follows from two or three others. A dense network mixes all inputs, and needs very many rows
//! to find those few. A lasso (Tibshirani, 1996) finds them in a few hundred.

use crate::data::Layout;
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::{Layers, LinearLayer};
use crate::network::batch::Minibatch;

/// The path's cost grows with the square of the columns, so a table that would need more weights does without it.
const MOST_WEIGHTS: usize = 250_000;
/// A weight moves by about the learning rate in a step. With this factor it reaches the large logits of a strict rule within a study.
const GAIN: f32 = 4.0;

pub(crate) struct DirectPath {
    cells: LinearLayer,
    details: LinearLayer,
}

impl DirectPath {
    pub(crate) fn new(layers: &mut Layers, layout: &Layout) -> Option<Self> {
        let (cells, logits) = (layout.inputs + layout.masks, layout.outputs - layout.continuous);
        (1..=MOST_WEIGHTS).contains(&((cells + layout.details) * logits)).then(|| Self {
            cells: layers.add_sparse("direct.cells", cells, logits),
            details: layers.add_sparse("direct.details", layout.details, logits),
        })
    }

    /// What it adds to each row's logits.
    pub(crate) fn forward<'g, 'a>(&self, graph: &'g Graph<'a>, batch: &'a Minibatch) -> Tensor<'g, 'a> {
        let cells = graph.input(&batch.input).concat(&[batch.mask(graph)]);
        (cells.linear(self.cells) + graph.input(&batch.details).linear(self.details)) * GAIN
    }
}
