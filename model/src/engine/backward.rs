//! The tape's derivatives. Most turn a result's gradient into their argument's in place, and hand the buffer on.

use super::Tape;
use super::buffer::Buffer;
use super::features::{add_row_sums, cells, inverse_sizes, mean_products, sum_features};
use super::graph::{Binary, Id, Node, Op, Unary};
use super::product::{View, add_product, set_product};
use crate::math::kernels::{exp, sigmoid, silu_slope, zip1, zip2};

/// A tensor's gradient exists only from its first use to its own turn, so the few that are alive
/// at once stay in the fastest cache.
#[derive(Default)]
pub(super) struct Gradients {
    alive: Vec<Option<Buffer>>,
    spare: Vec<Buffer>,
}

impl Gradients {
    pub(super) fn start(&mut self, nodes: &[Node], loss: Id, scale: f32) {
        self.alive.resize_with(nodes.len(), || None);
        self.of(nodes, loss).fill(scale);
    }

    /// Room for a tensor's gradient, to be overwritten.
    #[inline(always)]
    fn room(&mut self, node: &Node) -> Buffer {
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.resize(node.features * node.rows);
        buffer
    }

    /// The gradient so far. It is empty for a tensor that depends on no weight, so that loops over it do nothing.
    #[inline(always)]
    fn of(&mut self, nodes: &[Node], id: Id) -> &mut [f32] {
        if nodes[id].learned && self.alive[id].is_none() {
            let mut zeros = self.room(&nodes[id]);
            zeros.fill(0.0);
            self.alive[id] = Some(zeros);
        }
        self.alive[id].as_deref_mut().unwrap_or_default()
    }

    /// Adds `part` to a gradient.
    #[inline(always)]
    fn add(&mut self, nodes: &[Node], id: Id, part: &[f32]) {
        if let Some(sum) = &mut self.alive[id] {
            zip1(sum, part, |sum, part| *sum += part);
        } else if nodes[id].learned {
            let mut copy = self.room(&nodes[id]);
            copy.copy_from_slice(part);
            self.alive[id] = Some(copy);
        }
    }

    /// The same, without a copy if it is the first.
    #[inline(always)]
    fn give(&mut self, nodes: &[Node], id: Id, part: Buffer) {
        if nodes[id].learned && self.alive[id].is_none() {
            self.alive[id] = Some(part);
        } else {
            self.add(nodes, id, &part);
            self.spare.push(part);
        }
    }
}

/// Multiplies `dy` by the slope of `y = op(x)`.
#[inline(always)]
fn through_unary(op: Unary, dy: &mut [f32], x: &[f32], y: &[f32]) {
    match op {
        Unary::Exp => zip1(dy, y, |dy, y| *dy *= y),
        Unary::Silu => zip1(
            dy,
            x,
            #[inline(always)]
            |dy, x| *dy *= silu_slope(x),
        ),
        Unary::Softplus => zip1(
            dy,
            x,
            #[inline(always)]
            |dy, x| *dy *= sigmoid(x),
        ),
        Unary::Detach => dy.fill(0.0),
        Unary::Square => zip1(dy, x, |dy, x| *dy *= 2.0 * x),
        Unary::Affine(scale, _) => dy.iter_mut().for_each(|dy| *dy *= scale),
    }
}

impl Tape {
    /// Takes the gradient of the tensor `id` on to its arguments and weights.
    #[inline(always)]
    pub(super) fn propagate(&mut self, nodes: &[Node], id: Id, weights: &[f32], gradient: &mut [f32]) {
        let (node, d, rows) = (&nodes[id], &mut self.gradients, nodes[id].rows);
        let Some(mut dy) = d.alive[id].take() else { return };
        let value = |id: Id| self.places[id].within(nodes, &self.values);
        match node.op {
            Op::Input(_) => {}
            Op::Learned(layer) => add_row_sums(&mut gradient[layer.bias()], &dy, rows),
            Op::Linear(layer, x) => {
                add_row_sums(&mut gradient[layer.bias()], &dy, rows);
                let (dy, inputs) =
                    (View::new(&dy, layer.outputs, rows), View::new(value(x), layer.inputs, rows));
                add_product(&mut gradient[layer.matrix()], dy, inputs.transposed());
                let matrix = View::new(&weights[layer.matrix()], layer.outputs, layer.inputs).transposed();
                if let Some(dx) = &mut d.alive[x] {
                    add_product(dx, matrix, dy);
                } else if nodes[x].learned {
                    let mut dx = d.room(&nodes[x]);
                    set_product(&mut dx, matrix, dy);
                    d.give(nodes, x, dx);
                }
            }
            Op::Route { branches, x, gate } => {
                self.routes[id].gate_gradient(d.of(nodes, gate), &dy);
                self.routes[id].backward(branches, weights, gradient, value(x), d.of(nodes, x), &mut dy);
            }
            Op::Unary(op, x) => {
                through_unary(op, &mut dy, value(x), value(id));
                return d.give(nodes, x, dy);
            }
            Op::Binary(Binary::Add, a, b) => {
                let (a, b) = if nodes[a].learned { (a, b) } else { (b, a) };
                d.add(nodes, b, &dy);
                return d.give(nodes, a, dy);
            }
            Op::Binary(Binary::Sub, a, b) => {
                zip1(d.of(nodes, b), &dy, |db, dy| *db -= dy);
                return d.give(nodes, a, dy);
            }
            Op::Binary(Binary::Mul, a, b) => {
                zip2(d.of(nodes, b), &dy, value(a), |db, dy, a| *db += dy * a);
                zip1(&mut dy, value(b), |dy, b| *dy *= b);
                return d.give(nodes, a, dy);
            }
            Op::LogSoftmax(x, ref groups) => {
                for group in groups.iter().map(|group| cells(group, rows)) {
                    sum_features(self.scratch.resize(rows), &dy[group.clone()]);
                    for (dy, y) in
                        dy[group.clone()].chunks_exact_mut(rows).zip(value(id)[group].chunks_exact(rows))
                    {
                        zip2(
                            dy,
                            y,
                            &self.scratch,
                            #[inline(always)]
                            |dy, y, total| *dy -= exp(y) * total,
                        );
                    }
                }
                return d.give(nodes, x, dy);
            }
            Op::CrossEntropy { logits, .. } => {
                let mut dx = d.room(&nodes[logits]);
                for (dx, slopes) in dx.chunks_exact_mut(rows).zip(self.slopes[id].chunks_exact(rows)) {
                    zip2(dx, slopes, &dy, |dx, slope, dy| *dx = slope * dy);
                }
                d.give(nodes, logits, dx);
            }
            Op::Concat(ref parts) => {
                let mut rest = &dy[..];
                for &part in parts {
                    d.add(nodes, part, rest.split_off(..value(part).len()).unwrap_or_default());
                }
            }
            Op::Normalise(x) => {
                let (inverse, along) = self.scratch.resize(2 * rows).split_at_mut(rows);
                inverse_sizes(inverse, value(x));
                mean_products(along, &dy, value(id));
                for (dy, y) in dy.chunks_exact_mut(rows).zip(value(id).chunks_exact(rows)) {
                    zip2(dy, y, along, |dy, y, along| *dy -= y * along);
                    zip1(dy, inverse, |dy, inverse| *dy *= inverse);
                }
                return d.give(nodes, x, dy);
            }
            Op::Slice(x, ref features) => {
                zip1(&mut d.of(nodes, x)[cells(features, rows)], &dy, |dx, dy| *dx += dy)
            }
            Op::Tile(x) => {
                for (dx, dy) in d.of(nodes, x).chunks_exact_mut(nodes[x].rows).zip(dy.chunks_exact(rows)) {
                    dy.chunks_exact(dx.len()).for_each(|dy| zip1(dx, dy, |dx, dy| *dx += dy));
                }
            }
            Op::Reshape(x) => return d.give(nodes, x, dy),
            Op::Sum(x) => {
                for dx in d.of(nodes, x).chunks_exact_mut(rows) {
                    zip1(dx, &dy, |dx, dy| *dx += dy);
                }
            }
        }
        d.spare.push(dy);
    }
}
