//! The fast engine: vector kernels with their derivatives written out, on buffers that are reused.

use std::ops::Range;

use super::Engine;
use super::kernels::{exp, ln, sigmoid, silu, silu_slope, softplus, sum, vectorised, zip1, zip2};
use super::product::{View, add_product};
use super::route::{Route, affine};
use crate::graph::{Binary, Graph, Id, Node, Op, Unary};

#[derive(Default)]
pub(crate) struct Tape {
    values: Vec<Vec<f32>>,
    /// Empty for a tensor that depends on no weight, so that loops over it do nothing.
    gradients: Vec<Vec<f32>>,
    routes: Vec<Route>,
    /// One value per row.
    scratch: Vec<f32>,
}

impl Engine for Tape {
    fn forward(&mut self, graph: &Graph, weights: &[f32]) {
        let nodes = graph.nodes.borrow();
        self.values.resize_with(nodes.len(), Vec::new);
        self.routes.resize_with(nodes.len(), Route::default);
        vectorised(
            #[inline(always)]
            || {
                for (id, node) in nodes.iter().enumerate() {
                    self.compute(id, node, weights);
                }
            },
        );
    }

    fn value(&self, id: Id) -> &[f32] {
        &self.values[id]
    }

    fn backward(&mut self, graph: &Graph, weights: &[f32], loss: Id, scale: f32, gradient: &mut [f32]) {
        let nodes = graph.nodes.borrow();
        self.gradients.resize_with(nodes.len(), Vec::new);
        for (buffer, node) in self.gradients.iter_mut().zip(nodes.iter()) {
            buffer.clear();
            buffer.resize(if node.learned { node.features * node.rows } else { 0 }, 0.0);
        }
        self.gradients[loss].fill(scale);
        vectorised(
            #[inline(always)]
            || {
                for (id, node) in nodes[..=loss].iter().enumerate().rev() {
                    if node.learned {
                        self.propagate(id, node, weights, gradient);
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
        let (values, later) = self.values.split_at_mut(id);
        let (out, rows) = (&mut later[0], node.rows);
        out.resize(node.features * rows, 0.0);
        match node.op {
            Op::Input(input) => out.copy_from_slice(input),
            Op::Learned(layer) => affine(out, layer, weights, &[], rows),
            Op::Linear(layer, x) => affine(out, layer, weights, &values[x], rows),
            Op::Route { branches, x, gate } => {
                self.routes[id].forward(out, branches, weights, &values[x], &values[gate])
            }
            Op::Unary(op, x) => {
                let x = &values[x];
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
                    Unary::Square => zip1(out, x, |y, x| *y = x * x),
                    Unary::Affine(scale, shift) => zip1(out, x, |y, x| *y = scale * x + shift),
                }
            }
            Op::Binary(Binary::Add, a, b) => zip2(out, &values[a], &values[b], |y, a, b| *y = a + b),
            Op::Binary(Binary::Sub, a, b) => zip2(out, &values[a], &values[b], |y, a, b| *y = a - b),
            Op::Binary(Binary::Mul, a, b) => zip2(out, &values[a], &values[b], |y, a, b| *y = a * b),
            Op::LogSoftmax(x, ref groups) => {
                self.scratch.resize(rows, 0.0);
                for group in groups {
                    let group = cells(group, rows);
                    log_softmax(&mut out[group.clone()], &values[x][group], &mut self.scratch);
                }
            }
            Op::Concat(ref parts) => {
                out.clear();
                parts.iter().for_each(|&part| out.extend_from_slice(&values[part]));
            }
            Op::Slice(x, ref features) => out.copy_from_slice(&values[x][cells(features, rows)]),
            Op::Sum(x) => sum_features(out, &values[x]),
        }
    }

    #[inline(always)]
    fn propagate(&mut self, id: Id, node: &Node, weights: &[f32], gradient: &mut [f32]) {
        let (d, later) = self.gradients.split_at_mut(id);
        let (dy, values, rows) = (&mut later[0], &self.values, node.rows);
        match node.op {
            Op::Input(_) => {}
            Op::Learned(layer) => add_row_sums(&mut gradient[layer.bias()], dy, rows),
            Op::Linear(layer, x) => {
                add_row_sums(&mut gradient[layer.bias()], dy, rows);
                let dy = View::new(dy, layer.outputs, rows);
                add_product(
                    &mut gradient[layer.matrix()],
                    dy,
                    View::new(&values[x], layer.inputs, rows).transposed(),
                );
                if !d[x].is_empty() {
                    let matrix = View::new(&weights[layer.matrix()], layer.outputs, layer.inputs);
                    add_product(&mut d[x], matrix.transposed(), dy);
                }
            }
            Op::Route { branches, x, gate } => {
                self.routes[id].gate_gradient(&mut d[gate], dy);
                self.routes[id].backward(branches, weights, gradient, &values[x], &mut d[x], dy);
            }
            Op::Unary(op, x) => {
                let (dx, x) = (&mut d[x], &values[x]);
                match op {
                    Unary::Exp => zip2(dx, dy, &values[id], |dx, dy, y| *dx += dy * y),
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
                    Unary::Square => zip2(dx, dy, x, |dx, dy, x| *dx += 2.0 * dy * x),
                    Unary::Affine(scale, _) => zip1(dx, dy, |dx, dy| *dx += scale * dy),
                }
            }
            Op::Binary(Binary::Mul, a, b) => {
                zip2(&mut d[a], dy, &values[b], |da, dy, b| *da += dy * b);
                zip2(&mut d[b], dy, &values[a], |db, dy, a| *db += dy * a);
            }
            Op::Binary(op, a, b) => {
                let sign = if matches!(op, Binary::Add) { 1.0 } else { -1.0 };
                zip1(&mut d[a], dy, |da, dy| *da += dy);
                zip1(&mut d[b], dy, |db, dy| *db += sign * dy);
            }
            Op::LogSoftmax(x, ref groups) => {
                for group in groups {
                    let group = cells(group, rows);
                    let (dx, dy, y) = (&mut d[x][group.clone()], &dy[group.clone()], &values[id][group]);
                    self.scratch.resize(rows, 0.0);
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
                    zip1(&mut d[part], rest, |dx, dy| *dx += dy);
                    rest = &rest[values[part].len()..];
                }
            }
            Op::Slice(x, ref features) => zip1(&mut d[x][cells(features, rows)], dy, |dx, dy| *dx += dy),
            Op::Sum(x) => {
                for dx in d[x].chunks_exact_mut(rows) {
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
