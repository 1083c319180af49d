//! A number's distribution over its bins. The network gives its shape, and the stacked prediction its mean and variance.

use crate::data::BinnedDistribution;
use crate::math::random::{Random, pick};

const TILTING_STEPS: usize = 12;
/// The largest step, in standard deviations of the current distribution, so that Newton's method cannot overshoot far.
const LARGEST_TILT: f64 = 1.5;
/// A smaller tilt is not worth a step.
const SETTLED: f64 = 1e-3;
/// Added to the variance, which is zero if one bin has all the weight.
const LEAST_VARIANCE: f64 = 1e-3;

pub(crate) struct BinProbabilities<'a> {
    shape: &'a BinnedDistribution,
    probabilities: Vec<f64>,
}

impl<'a> BinProbabilities<'a> {
    /// The distribution with this `mean` that is nearest to the network's `probabilities`. Exponential tilting keeps spikes
    /// and humps where they are, as a shift would not. Their variance shrinks by about `narrowing`.
    pub(crate) fn new(
        shape: &'a BinnedDistribution,
        probabilities: &[f32],
        mean: f64,
        narrowing: f64,
    ) -> Self {
        let mut distribution = Self {
            shape,
            probabilities: probabilities.iter().map(|&probability| f64::from(probability) + 1e-9).collect(),
        };
        distribution.reweigh(|_| 0.0);
        let precision = (narrowing.max(1.0) - 1.0) / distribution.moments().1;
        distribution.reweigh(|value| -0.5 * precision * (value - mean).powi(2));
        for _ in 0..TILTING_STEPS {
            let (now, variance) = distribution.moments();
            let tilt = ((mean - now) / variance.sqrt()).clamp(-LARGEST_TILT, LARGEST_TILT);
            if tilt.abs() < SETTLED {
                break;
            }
            distribution.reweigh(|value| tilt * (value - now) / variance.sqrt());
        }
        distribution
    }

    /// Each bin's mean and probability.
    fn masses(&self) -> impl Iterator<Item = (f64, f64)> {
        self.shape.bins().iter().map(|bin| f64::from(bin.mean)).zip(self.probabilities.iter().copied())
    }

    /// The mean and the variance.
    fn moments(&self) -> (f64, f64) {
        let mean: f64 = self.masses().map(|(value, probability)| value * probability).sum();
        let variance: f64 =
            self.masses().map(|(value, probability)| (value - mean).powi(2) * probability).sum();
        (mean, variance + LEAST_VARIANCE)
    }

    fn reweigh(&mut self, log_factor: impl Fn(f64) -> f64) {
        let logs =
            Vec::from_iter(self.masses().map(|(value, probability)| probability.ln() + log_factor(value)));
        let largest = logs.iter().copied().fold(f64::MIN, f64::max);
        let total: f64 = logs.iter().map(|log| (log - largest).exp()).sum();
        self.probabilities = logs.iter().map(|log| (log - largest).exp() / total + 1e-300).collect();
    }

    pub(crate) fn mean_in_column_units(&self) -> f64 {
        self.shape
            .bins()
            .iter()
            .zip(&self.probabilities)
            .map(|(bin, probability)| bin.mean_in_units * probability)
            .sum()
    }

    pub(crate) fn density(&self, value: f32) -> f64 {
        let bin = self.shape.bin_of(value);
        self.probabilities[bin] * self.shape.bins()[bin].density(value)
    }

    pub(crate) fn draw(&self, random: &mut Random) -> f64 {
        self.shape.bins()[pick(&self.probabilities, random)].draw(random)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Mass;

    #[test]
    fn tilting_moves_the_mean_and_leaves_the_spikes() {
        let shape = BinnedDistribution::new(
            &[-1.0, 1.0].map(|value| Mass { low: value, high: value, count: 50.0 }),
            8,
            |value| value,
        );
        let tilted = BinProbabilities::new(&shape, &[0.9, 0.1], 0.5, 1.0);
        assert!((tilted.probabilities[1] - 0.75).abs() < 0.01, "{:?}", tilted.probabilities);
    }
}
