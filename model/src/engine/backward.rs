//! The tape's derivatives. Most turn a result's gradient into their argument's in place, and hand the buffer on.

use super::graph::{Binary, GraphNode, Op, TensorId, Unary};
use super::product::{MatrixView, add_product, set_product};
use super::reductions::{add_row_sums, cells, inverse_sizes, mean_products, sum_features};
use super::tape::Tape;
use crate::math::kernels::{exp, sigmoid, silu_slope, zip1, zip2};

/// Multiplies `dy` by the derivative of `y = op(x)`.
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
    /// Propagates the gradient of the tensor `id` to its arguments, and adds to the weights' `gradient`.
    #[inline(always)]
    pub(super) fn propagate(
        &mut self,
        nodes: &[GraphNode],
        id: TensorId,
        weights: &[f32],
        gradient: &mut [f32],
    ) {
        let (node, gradients, rows) = (&nodes[id], &mut self.gradients, nodes[id].rows);
        let Some(mut dy) = gradients.alive[id].take() else { return };
        let value = |id: TensorId| self.locations[id].within(nodes, &self.values);
        match node.op {
            Op::Input(_) => {}
            Op::Learned(layer) => add_row_sums(&mut gradient[layer.bias()], &dy, rows),
            Op::Linear(layer, x) => {
                add_row_sums(&mut gradient[layer.bias()], &dy, rows);
                let (dy, inputs) = (
                    MatrixView::new(&dy, layer.outputs, rows),
                    MatrixView::new(value(x), layer.inputs, rows),
                );
                add_product(&mut gradient[layer.matrix()], dy, inputs.transposed());
                let matrix =
                    MatrixView::new(&weights[layer.matrix()], layer.outputs, layer.inputs).transposed();
                if let Some(dx) = &mut gradients.alive[x] {
                    add_product(dx, matrix, dy);
                } else if nodes[x].learned {
                    let mut dx = gradients.room(&nodes[x]);
                    set_product(&mut dx, matrix, dy);
                    gradients.give(nodes, x, dx);
                }
            }
            Op::Route { branches, x, gate } => {
                self.routes[id].gate_gradient(gradients.of(nodes, gate), &dy);
                self.routes[id].backward(
                    branches,
                    weights,
                    gradient,
                    value(x),
                    gradients.of(nodes, x),
                    &mut dy,
                );
            }
            Op::Unary(op, x) => {
                through_unary(op, &mut dy, value(x), value(id));
                return gradients.give(nodes, x, dy);
            }
            Op::Binary(Binary::Add, a, b) => {
                let (a, b) = if nodes[a].learned { (a, b) } else { (b, a) };
                gradients.add(nodes, b, &dy);
                return gradients.give(nodes, a, dy);
            }
            Op::Binary(Binary::Sub, a, b) => {
                zip1(gradients.of(nodes, b), &dy, |db, dy| *db -= dy);
                return gradients.give(nodes, a, dy);
            }
            Op::Binary(Binary::Mul, a, b) => {
                zip2(gradients.of(nodes, b), &dy, value(a), |db, dy, a| *db += dy * a);
                zip1(&mut dy, value(b), |dy, b| *dy *= b);
                return gradients.give(nodes, a, dy);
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
                return gradients.give(nodes, x, dy);
            }
            Op::CrossEntropy { logits, .. } => {
                let mut dx = gradients.room(&nodes[logits]);
                for (dx, slopes) in dx.chunks_exact_mut(rows).zip(self.slopes[id].chunks_exact(rows)) {
                    zip2(dx, slopes, &dy, |dx, slope, dy| *dx = slope * dy);
                }
                gradients.give(nodes, logits, dx);
            }
            Op::Concat(ref parts) => {
                let mut rest = &dy[..];
                for &part in parts {
                    gradients.add(nodes, part, rest.split_off(..value(part).len()).unwrap_or_default());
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
                return gradients.give(nodes, x, dy);
            }
            Op::Slice(x, ref features) => {
                zip1(&mut gradients.of(nodes, x)[cells(features, rows)], &dy, |dx, dy| *dx += dy)
            }
            Op::Tile(x) => {
                for (dx, dy) in
                    gradients.of(nodes, x).chunks_exact_mut(nodes[x].rows).zip(dy.chunks_exact(rows))
                {
                    dy.chunks_exact(dx.len()).for_each(|dy| zip1(dx, dy, |dx, dy| *dx += dy));
                }
            }
            Op::Reshape(x) => return gradients.give(nodes, x, dy),
            Op::Sum(x) => {
                for dx in gradients.of(nodes, x).chunks_exact_mut(rows) {
                    zip1(dx, &dy, |dx, dy| *dx += dy);
                }
            }
        }
        gradients.spare.push(dy);
    }
}
