//! Numerical routines, with no notion of a table.

pub(crate) mod glm;
pub(crate) mod histogram;
pub(crate) mod kernels;
pub(crate) mod packed;
pub(crate) mod quantised;
pub(crate) mod random;
pub(crate) mod symmetric;
pub(crate) mod truncated;
pub(crate) mod zcdp;

/// A 90% interval of a normal distribution reaches this many standard deviations to either side.
pub(crate) const Z90: f64 = 1.644_853_626_951_472;
/// An 80% interval of a normal distribution reaches this many standard deviations to either side.
pub(crate) const Z80: f64 = 1.281_551_565_544_6;
/// A 95% interval of a normal distribution reaches this many standard deviations to either side.
pub(crate) const Z95: f64 = 1.959_963_984_540_054;

/// No category is ever ruled out, so that the logarithm of its probability stays finite.
const MIN_PROBABILITY: f64 = 1e-9;

/// The index of the largest probability, or of the first if several are equal.
pub(crate) fn likeliest(probabilities: &[f64]) -> usize {
    (0..probabilities.len())
        .fold(0, |best, next| if probabilities[next] > probabilities[best] { next } else { best })
}

/// The median of `values`, which must not be empty. If their number is even, it is the upper of the middle
/// two.
pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    let middle = values.len() / 2;
    *values.select_nth_unstable_by(middle, f64::total_cmp).1
}

/// The value that occurs most often, or the highest of several such.
pub(crate) fn commonest(mut values: Vec<f64>) -> Option<f64> {
    values.sort_unstable_by(f64::total_cmp);
    values.chunk_by(f64::eq).max_by_key(|run| run.len()).map(|run| run[0])
}

/// Turns weights into probabilities, none of which is zero.
pub(crate) fn normalise(weights: &mut [f64]) {
    weights.iter_mut().for_each(|weight| *weight = weight.max(MIN_PROBABILITY));
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
}

/// The number of entries in the lower triangle of a matrix with this `side`, the diagonal included.
pub(crate) fn triangle(side: usize) -> usize {
    side * (side + 1) / 2
}
