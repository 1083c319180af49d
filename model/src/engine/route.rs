//! The fused decision point. The gate's gradient needs every branch's output, but the weights'
//! gradient needs only the branch that a row took, so the backward pass sorts rows by branch.

use super::argmax::argmax;
use super::buffer::AlignedBuffer;
use super::product::{MatrixView, add_product, set_product};
use super::weights::LinearLayer;
use crate::math::kernels::{silu, silu_slope, zip1, zip2};

/// Rows are sorted so many features at a time, which stay in the nearest cache.
const BAND: usize = 8;

/// What one routing operation remembers between its two passes.
#[derive(Default)]
pub(super) struct RouteState {
    rows: usize,
    /// The branch that each row took.
    taken: Vec<u32>,
    /// Every branch's output, `[branches * width, rows]`.
    outputs: AlignedBuffer,
    /// The taken branch before its activation, `[width, rows]`.
    preactivation: AlignedBuffer,
    /// The rows that took the branch at hand, and their input and gradients, `[members, features]`.
    members: Vec<usize>,
    sorted_x: Vec<f32>,
    sorted_dy: Vec<f32>,
    sorted_dx: Vec<f32>,
}

/// `out = W x + b`
#[inline(always)]
pub(super) fn affine(out: &mut [f32], layer: LinearLayer, weights: &[f32], x: &[f32], rows: usize) {
    for (out, &bias) in out.chunks_exact_mut(rows).zip(&weights[layer.bias()]) {
        out.fill(bias);
    }
    let matrix = MatrixView::new(&weights[layer.matrix()], layer.outputs, layer.inputs);
    add_product(out, matrix, MatrixView::new(x, layer.inputs, rows));
}

/// Copies the `members` rows of a `[features, rows]` tensor into `[members, features]`.
#[inline(always)]
fn gather(into: &mut Vec<f32>, tensor: &[f32], rows: usize, members: &[usize]) {
    let features = tensor.len() / rows;
    into.resize(members.len() * features, 0.0);
    for (first, band) in (0..).step_by(BAND).zip(tensor.chunks(BAND * rows)) {
        for (into, &row) in into.chunks_exact_mut(features).zip(members) {
            match into[first..].first_chunk_mut::<BAND>() {
                Some(into) => *into = std::array::from_fn(|feature| band[feature * rows + row]),
                None => into[first..]
                    .iter_mut()
                    .zip(band.chunks_exact(rows))
                    .for_each(|(into, feature)| *into = feature[row]),
            }
        }
    }
}

impl RouteState {
    #[inline(always)]
    pub(super) fn forward(
        &mut self,
        out: &mut [f32],
        branches: LinearLayer,
        weights: &[f32],
        x: &[f32],
        gate: &[f32],
    ) {
        let rows = x.len() / branches.inputs;
        self.rows = rows;
        self.taken.clear();
        self.taken.extend(argmax(gate, rows).map(|branch| branch as u32));
        self.outputs.resize(branches.outputs * rows);
        self.preactivation.resize(out.len());
        affine(&mut self.outputs, branches, weights, x, rows);
        for (branch, outputs) in self.outputs.chunks_exact(out.len()).enumerate() {
            for (preactivation, output) in
                self.preactivation.chunks_exact_mut(rows).zip(outputs.chunks_exact(rows))
            {
                for ((preactivation, &output), &taken) in
                    preactivation.iter_mut().zip(output).zip(&self.taken)
                {
                    // A plain `if` becomes a masked store, which is slow on some processors.
                    let mask = u32::from(taken == branch as u32).wrapping_neg();
                    *preactivation =
                        f32::from_bits(output.to_bits() & mask | preactivation.to_bits() & !mask);
                }
            }
        }
        zip1(
            out,
            &self.preactivation,
            #[inline(always)]
            |out, preactivation| *out = silu(preactivation),
        );
    }

    /// Adds the straight-through gradient to `d_gate`, as if the gate had weighted all branches.
    #[inline(always)]
    pub(super) fn gate_gradient(&self, d_gate: &mut [f32], dy: &[f32]) {
        let rows = self.rows;
        for (d_gate, outputs) in d_gate.chunks_exact_mut(rows).zip(self.outputs.chunks_exact(dy.len())) {
            for (output, dy) in outputs.chunks_exact(rows).zip(dy.chunks_exact(rows)) {
                zip2(
                    d_gate,
                    output,
                    dy,
                    #[inline(always)]
                    |d_gate, output, dy| *d_gate += silu(output) * dy,
                );
            }
        }
    }

    /// Adds to the weights' `gradient` and to `dx`. Overwrites `dy`.
    #[inline(always)]
    pub(super) fn backward(
        &mut self,
        branches: LinearLayer,
        weights: &[f32],
        gradient: &mut [f32],
        x: &[f32],
        dx: &mut [f32],
        dy: &mut [f32],
    ) {
        let (rows, inputs, width) = (self.rows, branches.inputs, dy.len() / self.rows);
        zip1(
            dy,
            &self.preactivation,
            #[inline(always)]
            |dy, preactivation| *dy *= silu_slope(preactivation),
        );
        for branch in 0..branches.outputs / width {
            self.members.clear();
            self.members.extend((0..rows).filter(|&row| self.taken[row] == branch as u32));
            let count = self.members.len();
            gather(&mut self.sorted_x, x, rows, &self.members);
            gather(&mut self.sorted_dy, dy, rows, &self.members);
            let sorted_dy = MatrixView::new(&self.sorted_dy, count, width);

            let matrix = branches.matrix().start + branch * width * inputs;
            let matrix = matrix..matrix + width * inputs;
            let sorted_x = MatrixView::new(&self.sorted_x, count, inputs);
            add_product(&mut gradient[matrix.clone()], sorted_dy.transposed(), sorted_x);
            let bias = &mut gradient[branches.bias()][branch * width..][..width];
            for dy in self.sorted_dy.chunks_exact(width) {
                zip1(bias, dy, |bias, dy| *bias += dy);
            }

            self.sorted_dx.resize(count * inputs, 0.0);
            set_product(&mut self.sorted_dx, sorted_dy, MatrixView::new(&weights[matrix], width, inputs));
            for (feature, dx) in dx.chunks_exact_mut(rows).enumerate() {
                for (sorted, &row) in self.sorted_dx.chunks_exact(inputs).zip(&self.members) {
                    dx[row] += sorted[feature];
                }
            }
        }
    }
}
