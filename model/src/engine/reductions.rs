//! Kernels that run across the features of a `[features, rows]` tensor, for all rows at once.

use std::ops::Range;

use super::buffer::AlignedBuffer;
use super::graph::LEAST_SQUARE;
use crate::math::kernels::{exp, ln, sum, zip1, zip2};

/// The range that these `features` take up in a tensor's values.
#[inline(always)]
pub(super) fn cells(features: &Range<usize>, rows: usize) -> Range<usize> {
    features.start * rows..features.end * rows
}

/// Adds each feature's sum over the rows to `out`.
#[inline(always)]
pub(super) fn add_row_sums(out: &mut [f32], tensor: &[f32], rows: usize) {
    for (out, feature) in out.iter_mut().zip(tensor.chunks_exact(rows)) {
        *out += sum(feature);
    }
}

/// Writes each row's sum over the features.
#[inline(always)]
pub(super) fn sum_features(out: &mut [f32], tensor: &[f32]) {
    out.fill(0.0);
    for feature in tensor.chunks_exact(out.len()) {
        zip1(out, feature, |total, value| *total += value);
    }
}

/// Writes each row's mean of `a * b` over the features.
#[inline(always)]
pub(super) fn mean_products(out: &mut [f32], a: &[f32], b: &[f32]) {
    let (rows, share) = (out.len(), out.len() as f32 / a.len() as f32);
    out.fill(0.0);
    for (a, b) in a.chunks_exact(rows).zip(b.chunks_exact(rows)) {
        zip2(out, a, b, |mean, a, b| *mean += share * a * b);
    }
}

/// Writes the reciprocal of each row's root mean square.
#[inline(always)]
pub(super) fn inverse_sizes(out: &mut [f32], x: &[f32]) {
    mean_products(out, x, x);
    out.iter_mut().for_each(|square| *square = (*square + LEAST_SQUARE).sqrt().recip());
}

/// Writes each row's log-softmax over the features. `per_row` is room for one value for each row.
#[inline(always)]
pub(super) fn log_softmax(out: &mut [f32], x: &[f32], per_row: &mut [f32]) {
    let rows = per_row.len();
    find_largest(per_row, x);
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

#[inline(always)]
fn find_largest(out: &mut [f32], x: &[f32]) {
    out.fill(f32::MIN);
    for feature in x.chunks_exact(out.len()) {
        zip1(out, feature, |largest, x| *largest = largest.max(x));
    }
}

/// Adds the cross-entropy of one softmax to `losses`, and writes its derivatives in the logits to `slopes`.
#[inline(always)]
pub(super) fn add_cross_entropy(
    losses: &mut [f32],
    slopes: &mut [f32],
    [logits, targets]: [&[f32]; 2],
    scratch: &mut AlignedBuffer,
) {
    let rows = losses.len();
    // For each row: its largest logit, the total of its odds, and that of its targets.
    let (largest, rest) = scratch.resize(3 * rows).split_at_mut(rows);
    rest.fill(0.0);
    let (totals, weights) = rest.split_at_mut(rows);
    find_largest(largest, logits);
    let features = logits.chunks_exact(rows).zip(targets.chunks_exact(rows));
    for (slopes, (logits, targets)) in slopes.chunks_exact_mut(rows).zip(features) {
        zip2(
            slopes,
            logits,
            largest,
            #[inline(always)]
            |odds, logit, largest| *odds = exp(logit - largest),
        );
        zip1(totals, slopes, |total, odds| *total += odds);
        zip1(weights, targets, |weight, target| *weight += target);
        zip2(losses, logits, targets, |loss, logit, target| *loss -= logit * target);
    }
    zip1(
        largest,
        totals,
        #[inline(always)]
        |largest, total| *largest += ln(total),
    );
    zip2(losses, largest, weights, |loss, log_total, weight| *loss += log_total * weight);
    zip1(weights, totals, |weight, total| *weight /= total);
    for (slopes, targets) in slopes.chunks_exact_mut(rows).zip(targets.chunks_exact(rows)) {
        zip2(slopes, weights, targets, |odds, share, target| *odds = *odds * share - target);
    }
}
