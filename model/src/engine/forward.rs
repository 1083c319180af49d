//! The tape's forward pass, and the [`Engine`] that it makes with the backward pass.

use super::buffer::AlignedBuffer;
use super::graph::{Binary, Graph, GraphNode, Op, TensorId, Unary};
use super::interface::Engine;
use super::reductions::{add_cross_entropy, cells, inverse_sizes, log_softmax, sum_features};
use super::route::{RouteState, affine};
use super::tape::{Tape, TensorLocation};
use crate::math::kernels::{exp, silu, softplus, vectorised, zip1, zip2};

impl Engine for Tape {
    fn forward(&mut self, graph: &Graph, weights: &[f32]) {
        let (nodes, mut end) = (graph.nodes.borrow(), 0);
        self.locations.clear();
        for (id, node) in nodes.iter().enumerate() {
            let len = node.features * node.rows;
            let (owner, start) = match &node.op {
                Op::Input(_) => (id, 0),
                Op::Slice(x, features) => {
                    (self.locations[*x].owner, self.locations[*x].cells.start + features.start * node.rows)
                }
                _ => {
                    let start = end;
                    end += AlignedBuffer::padded(len);
                    (id, start)
                }
            };
            self.locations.push(TensorLocation { owner, cells: start..start + len });
        }
        self.values.resize(end);
        self.routes.resize_with(nodes.len(), RouteState::default);
        self.slopes.resize_with(nodes.len(), AlignedBuffer::default);
        vectorised(
            #[inline(always)]
            || {
                for id in (0..nodes.len()).filter(|&id| !matches!(nodes[id].op, Op::Input(_) | Op::Slice(..)))
                {
                    self.compute(&nodes, id, weights);
                }
            },
        );
    }

    fn value(&self, id: TensorId) -> &[f32] {
        &self.values[self.locations[id].cells.clone()]
    }

    fn backward(&mut self, graph: &Graph, weights: &[f32], loss: TensorId, scale: f32, gradient: &mut [f32]) {
        let nodes = graph.nodes.borrow();
        self.gradients.start(&nodes, loss, scale);
        vectorised(
            #[inline(always)]
            || {
                for id in (0..=loss).rev() {
                    self.propagate(&nodes, id, weights, gradient);
                }
            },
        );
    }
}

impl Tape {
    #[inline(always)]
    fn compute(&mut self, nodes: &[GraphNode], id: TensorId, weights: &[f32]) {
        let node = &nodes[id];
        let (earlier, later) = self.values.split_at_mut(self.locations[id].cells.start);
        let (out, rows) = (&mut later[..node.features * node.rows], node.rows);
        let value = |id: TensorId| self.locations[id].within(nodes, earlier);
        match node.op {
            Op::Learned(layer) => affine(out, layer, weights, &[], rows),
            Op::Linear(layer, x) => affine(out, layer, weights, value(x), rows),
            Op::Route { branches, x, gate } => {
                self.routes[id].forward(out, branches, weights, value(x), value(gate))
            }
            Op::Unary(op, x) => {
                let x = value(x);
                match op {
                    Unary::Exp => zip1(
                        out,
                        x,
                        #[inline(always)]
                        |y, x| *y = exp(x),
                    ),
                    Unary::Silu => zip1(
                        out,
                        x,
                        #[inline(always)]
                        |y, x| *y = silu(x),
                    ),
                    Unary::Softplus => zip1(
                        out,
                        x,
                        #[inline(always)]
                        |y, x| *y = softplus(x),
                    ),
                    Unary::Detach => out.copy_from_slice(x),
                    Unary::Square => zip1(out, x, |y, x| *y = x * x),
                    Unary::Affine(scale, shift) => zip1(out, x, |y, x| *y = scale * x + shift),
                }
            }
            Op::Binary(Binary::Add, a, b) => zip2(out, value(a), value(b), |y, a, b| *y = a + b),
            Op::Binary(Binary::Sub, a, b) => zip2(out, value(a), value(b), |y, a, b| *y = a - b),
            Op::Binary(Binary::Mul, a, b) => zip2(out, value(a), value(b), |y, a, b| *y = a * b),
            Op::LogSoftmax(x, ref groups) => {
                self.scratch.resize(rows);
                for group in groups {
                    let group = cells(group, rows);
                    log_softmax(&mut out[group.clone()], &value(x)[group], &mut self.scratch);
                }
            }
            Op::CrossEntropy { logits, targets, ref groups } => {
                let slopes = self.slopes[id].resize(value(logits).len());
                out.fill(0.0);
                for group in groups.iter().map(|group| cells(group, rows)) {
                    let parts = [&value(logits)[group.clone()], &value(targets)[group.clone()]];
                    add_cross_entropy(out, &mut slopes[group], parts, &mut self.scratch);
                }
            }
            Op::Concat(ref parts) => {
                let mut start = 0;
                for part in parts.iter().map(|&part| value(part)) {
                    out[start..][..part.len()].copy_from_slice(part);
                    start += part.len();
                }
            }
            Op::Normalise(x) => {
                inverse_sizes(self.scratch.resize(rows), value(x));
                for (out, x) in out.chunks_exact_mut(rows).zip(value(x).chunks_exact(rows)) {
                    zip2(out, x, &self.scratch, |y, x, inverse| *y = x * inverse);
                }
            }
            Op::Input(_) | Op::Slice(..) => {}
            Op::Sum(x) => sum_features(out, value(x)),
            Op::Tile(x) => {
                let source_rows = value(x).len().checked_div(node.features).unwrap_or(1);
                for (out, feature) in out.chunks_exact_mut(rows).zip(value(x).chunks_exact(source_rows)) {
                    out.chunks_exact_mut(source_rows).for_each(|copy| copy.copy_from_slice(feature));
                }
            }
            Op::Reshape(x) => out.copy_from_slice(value(x)),
        }
    }
}
