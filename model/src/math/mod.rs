//! Numbers, with no notion of a table.

pub(crate) mod coarse;
pub(crate) mod glm;
pub(crate) mod histogram;
pub(crate) mod kernels;
pub(crate) mod packed;
pub(crate) mod random;
pub(crate) mod symmetric;
pub(crate) mod truncated;
pub(crate) mod zcdp;

/// A 90% interval of a normal distribution reaches this many standard deviations to either side.
pub(crate) const Z90: f64 = 1.644_853_626_951_472;
/// The same for an 80% interval.
pub(crate) const Z80: f64 = 1.281_551_565_544_6;
/// The same for a 95% interval.
pub(crate) const Z95: f64 = 1.959_963_984_540_054;

/// No label is ever ruled out, so that its logarithm stays finite.
const LEAST_PROBABILITY: f64 = 1e-9;

/// The first of the largest.
pub(crate) fn likeliest(probabilities: &[f64]) -> usize {
    (0..probabilities.len())
        .fold(0, |best, next| if probabilities[next] > probabilities[best] { next } else { best })
}

/// Of an even number of `values`, the upper one. There must be some.
pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    let middle = values.len() / 2;
    *values.select_nth_unstable_by(middle, f64::total_cmp).1
}

/// Makes weights into probabilities.
pub(crate) fn normalise(weights: &mut [f64]) {
    weights.iter_mut().for_each(|weight| *weight = weight.max(LEAST_PROBABILITY));
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
}

/// The size of a symmetric matrix's lower triangle.
pub(crate) fn triangle(size: usize) -> usize {
    size * (size + 1) / 2
}
