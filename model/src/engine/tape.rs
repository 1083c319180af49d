//! The fast engine: vector kernels with their derivatives written out, on buffers that are reused.

use std::ops::Range;

use super::Engine;
use super::buffer::Buffer;
use super::graph::{Binary, Graph, Id, LEAST_SQUARE, Node, Op, Unary};
use super::product::{View, add_product};
use super::route::{Route, affine};
use crate::math::kernels::{exp, ln, sigmoid, silu, silu_slope, softplus, sum, vectorised, zip1, zip2};

#[derive(Default)]
pub(crate) struct Tape {
    /// All tensors of the graph, and where each lies. A slice lies within the tensor it is cut from.
    values: Buffer,
    places: Vec<Range<usize>>,
    gradients: Gradients,
    routes: Vec<Route>,
    /// One value per row.
    scratch: Buffer,
}

/// A tensor's gradient exists only from its first use to its own turn, so the few that are alive
/// at once stay in the fastest cache.
#[derive(Default)]
struct Gradients {
    alive: Vec<Option<Buffer>>,
    spare: Vec<Buffer>,
}

impl Gradients {
    /// Empty for a tensor that depends on no weight, so that loops over it do nothing.
    #[inline(always)]
    fn of(&mut self, nodes: &[Node], id: Id) -> &mut [f32] {
        if !nodes[id].learned {
            return &mut [];
        }
        self.alive[id].get_or_insert_with(|| {
            let mut buffer = self.spare.pop().unwrap_or_default();
            buffer.resize(nodes[id].features * nodes[id].rows).fill(0.0);
            buffer
        })
    }
}

impl Engine for Tape {
    fn forward(&mut self, graph: &Graph, weights: &[f32]) {
        let (nodes, mut end) = (graph.nodes.borrow(), 0);
        self.places.clear();
        for node in nodes.iter() {
            let len = node.features * node.rows;
            let start = match &node.op {
                Op::Slice(x, features) => self.places[*x].start + features.start * node.rows,
                _ => end,
            };
            end = end.max(Buffer::padded(start + len));
            self.places.push(start..start + len);
        }
        self.values.resize(end);
        self.routes.resize_with(nodes.len(), Route::default);
        vectorised(
            #[inline(always)]
            || {
                for (id, node) in
                    nodes.iter().enumerate().filter(|(_, node)| !matches!(node.op, Op::Slice(..)))
                {
                    self.compute(id, node, weights);
                }
            },
        );
    }

    fn value(&self, id: Id) -> &[f32] {
        &self.values[self.places[id].clone()]
    }

    fn backward(&mut self, graph: &Graph, weights: &[f32], loss: Id, scale: f32, gradient: &mut [f32]) {
        let nodes = graph.nodes.borrow();
        self.gradients.alive.resize_with(nodes.len(), || None);
        self.gradients.of(&nodes, loss).fill(scale);
        vectorised(
            #[inline(always)]
            || {
                for id in (0..=loss).rev() {
                    if let Some(mut dy) = self.gradients.alive[id].take() {
                        self.propagate(&nodes, id, &mut dy, weights, gradient);
                        self.gradients.spare.push(dy);
                    }
                }
            },
        );
    }
}

fn cells(features: &Range<usize>, rows: usize) -> Range<usize> {
    features.start * rows..features.end * rows
}

impl Tape {
    #[inline(always)]
    fn compute(&mut self, id: Id, node: &Node, weights: &[f32]) {
        let (earlier, later) = self.values.split_at_mut(self.places[id].start);
        let (out, rows) = (&mut later[..node.features * node.rows], node.rows);
        let value = |id: Id| &earlier[self.places[id].clone()];
        match node.op {
            Op::Input(input) => out.copy_from_slice(input),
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
            Op::Concat(ref parts) => {
                let mut at = 0;
                for part in parts.iter().map(|&part| value(part)) {
                    out[at..][..part.len()].copy_from_slice(part);
                    at += part.len();
                }
            }
            Op::Normalise(x) => {
                inverse_sizes(self.scratch.resize(rows), value(x));
                for (out, x) in out.chunks_exact_mut(rows).zip(value(x).chunks_exact(rows)) {
                    zip2(out, x, &self.scratch, |y, x, inverse| *y = x * inverse);
                }
            }
            Op::Slice(..) => {}
            Op::Sum(x) => sum_features(out, value(x)),
            Op::Tile(x) => {
                let own = value(x).len().checked_div(node.features).unwrap_or(1);
                for (out, feature) in out.chunks_exact_mut(rows).zip(value(x).chunks_exact(own)) {
                    out.chunks_exact_mut(own).for_each(|copy| copy.copy_from_slice(feature));
                }
            }
            Op::Reshape(x) => out.copy_from_slice(value(x)),
        }
    }

    #[inline(always)]
    fn propagate(&mut self, nodes: &[Node], id: Id, dy: &mut [f32], weights: &[f32], gradient: &mut [f32]) {
        let (node, d, rows) = (&nodes[id], &mut self.gradients, nodes[id].rows);
        let value = |id: Id| &self.values[self.places[id].clone()];
        match node.op {
            Op::Input(_) => {}
            Op::Learned(layer) => add_row_sums(&mut gradient[layer.bias()], dy, rows),
            Op::Linear(layer, x) => {
                add_row_sums(&mut gradient[layer.bias()], dy, rows);
                let dy = View::new(dy, layer.outputs, rows);
                add_product(
                    &mut gradient[layer.matrix()],
                    dy,
                    View::new(value(x), layer.inputs, rows).transposed(),
                );
                if nodes[x].learned {
                    let matrix = View::new(&weights[layer.matrix()], layer.outputs, layer.inputs);
                    add_product(d.of(nodes, x), matrix.transposed(), dy);
                }
            }
            Op::Route { branches, x, gate } => {
                self.routes[id].gate_gradient(d.of(nodes, gate), dy);
                self.routes[id].backward(branches, weights, gradient, value(x), d.of(nodes, x), dy);
            }
            Op::Unary(op, x) => {
                let (dx, x) = (d.of(nodes, x), value(x));
                match op {
                    Unary::Exp => zip2(dx, dy, value(id), |dx, dy, y| *dx += dy * y),
                    Unary::Silu => zip2(
                        dx,
                        dy,
                        x,
                        #[inline(always)]
                        |dx, dy, x| *dx += dy * silu_slope(x),
                    ),
                    Unary::Softplus => zip2(
                        dx,
                        dy,
                        x,
                        #[inline(always)]
                        |dx, dy, x| *dx += dy * sigmoid(x),
                    ),
                    Unary::Detach => {}
                    Unary::Square => zip2(dx, dy, x, |dx, dy, x| *dx += 2.0 * dy * x),
                    Unary::Affine(scale, _) => zip1(dx, dy, |dx, dy| *dx += scale * dy),
                }
            }
            Op::Binary(Binary::Mul, a, b) => {
                zip2(d.of(nodes, a), dy, value(b), |da, dy, b| *da += dy * b);
                zip2(d.of(nodes, b), dy, value(a), |db, dy, a| *db += dy * a);
            }
            Op::Binary(op, a, b) => {
                let sign = if matches!(op, Binary::Add) { 1.0 } else { -1.0 };
                zip1(d.of(nodes, a), dy, |da, dy| *da += dy);
                zip1(d.of(nodes, b), dy, |db, dy| *db += sign * dy);
            }
            Op::LogSoftmax(x, ref groups) => {
                for group in groups {
                    let group = cells(group, rows);
                    let (dx, dy, y) =
                        (&mut d.of(nodes, x)[group.clone()], &dy[group.clone()], &value(id)[group]);
                    self.scratch.resize(rows);
                    sum_features(&mut self.scratch, dy);
                    zip1(dx, dy, |dx, dy| *dx += dy);
                    for (dx, y) in dx.chunks_exact_mut(rows).zip(y.chunks_exact(rows)) {
                        zip2(
                            dx,
                            y,
                            &self.scratch,
                            #[inline(always)]
                            |dx, y, total| *dx -= exp(y) * total,
                        );
                    }
                }
            }
            Op::Concat(ref parts) => {
                let mut rest = &dy[..];
                for &part in parts {
                    zip1(d.of(nodes, part), rest, |dx, dy| *dx += dy);
                    rest = &rest[value(part).len()..];
                }
            }
            Op::Normalise(x) => {
                let (inverse, along) = self.scratch.resize(2 * rows).split_at_mut(rows);
                inverse_sizes(inverse, value(x));
                mean_products(along, dy, value(id));
                let features = dy.chunks_exact_mut(rows).zip(value(id).chunks_exact(rows));
                for (dx, (dy, y)) in d.of(nodes, x).chunks_exact_mut(rows).zip(features) {
                    zip2(dy, y, along, |dy, y, along| *dy -= y * along);
                    zip2(dx, dy, inverse, |dx, dy, inverse| *dx += dy * inverse);
                }
            }
            Op::Slice(x, ref features) => {
                zip1(&mut d.of(nodes, x)[cells(features, rows)], dy, |dx, dy| *dx += dy)
            }
            Op::Tile(x) => {
                for (dx, dy) in d.of(nodes, x).chunks_exact_mut(nodes[x].rows).zip(dy.chunks_exact(rows)) {
                    dy.chunks_exact(dx.len()).for_each(|dy| zip1(dx, dy, |dx, dy| *dx += dy));
                }
            }
            Op::Reshape(x) => zip1(d.of(nodes, x), dy, |dx, dy| *dx += dy),
            Op::Sum(x) => {
                for dx in d.of(nodes, x).chunks_exact_mut(rows) {
                    zip1(dx, dy, |dx, dy| *dx += dy);
                }
            }
        }
    }
}

#[inline(always)]
fn add_row_sums(out: &mut [f32], tensor: &[f32], rows: usize) {
    for (out, feature) in out.iter_mut().zip(tensor.chunks_exact(rows)) {
        *out += sum(feature);
    }
}

#[inline(always)]
fn sum_features(out: &mut [f32], tensor: &[f32]) {
    out.fill(0.0);
    for feature in tensor.chunks_exact(out.len()) {
        zip1(out, feature, |total, value| *total += value);
    }
}

/// Over the features, for each row.
#[inline(always)]
fn mean_products(out: &mut [f32], a: &[f32], b: &[f32]) {
    let (rows, share) = (out.len(), out.len() as f32 / a.len() as f32);
    out.fill(0.0);
    for (a, b) in a.chunks_exact(rows).zip(b.chunks_exact(rows)) {
        zip2(out, a, b, |mean, a, b| *mean += share * a * b);
    }
}

#[inline(always)]
fn inverse_sizes(out: &mut [f32], x: &[f32]) {
    mean_products(out, x, x);
    out.iter_mut().for_each(|square| *square = (*square + LEAST_SQUARE).sqrt().recip());
}

#[inline(always)]
fn log_softmax(out: &mut [f32], x: &[f32], per_row: &mut [f32]) {
    let rows = per_row.len();
    per_row.fill(f32::MIN);
    for feature in x.chunks_exact(rows) {
        zip1(per_row, feature, |largest, x| *largest = largest.max(x));
    }
    for (out, feature) in out.chunks_exact_mut(rows).zip(x.chunks_exact(rows)) {
        zip2(out, feature, per_row, |out, x, largest| *out = x - largest);
    }
    per_row.fill(0.0);
    for feature in out.chunks_exact(rows) {
        zip1(
            per_row,
            feature,
            #[inline(always)]
            |total, x| *total += exp(x),
        );
    }
    for total in per_row.iter_mut() {
        *total = ln(*total);
    }
    for out in out.chunks_exact_mut(rows) {
        zip1(out, per_row, |out, log_total| *out -= log_total);
    }
}
