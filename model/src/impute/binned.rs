//! A number's distribution over its bins. The network gives its shape, and the stacked prediction its mean and variance.

use crate::data::{Bin, BinnedDistribution};
use crate::math::random::{Random, pick};

const TILTING_STEPS: usize = 12;
/// The largest step, in standard deviations of the current distribution, so that Newton's method cannot overshoot far.
const LARGEST_TILT: f64 = 1.5;
/// A smaller tilt is not worth a step.
const SETTLED: f64 = 1e-3;
/// Added to the variance, which is zero if one bin has all the weight.
const LEAST_VARIANCE: f64 = 1e-3;
/// A spike's mass is spread over at least so many standard deviations on either side.
const SPIKE_REACH: f64 = 0.01;
/// Other bins are smoothed over so many. They were cut by all values, so a closer look would find each held-out value among them.
const SMOOTHING_REACH: f64 = 0.15;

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

    /// The density near a `value`, which stands for all that lie within `half_step` of it.
    pub(crate) fn density_near(&self, value: f64, half_step: f64) -> f64 {
        let of_bin = |(bin, probability): (&Bin, &f64)| {
            let reach = half_step.max(if bin.is_spike() { SPIKE_REACH } else { SMOOTHING_REACH });
            probability * bin.share_within(((value - reach) as f32, (value + reach) as f32)) / (2.0 * reach)
        };
        self.shape.bins().iter().zip(&self.probabilities).map(of_bin).sum()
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
    fn whole_numbers_each_have_their_share_of_the_density() {
        let values =
            Vec::from_iter((0..50).map(|value| Mass { low: value.into(), high: value.into(), count: 10.0 }));
        let shape = BinnedDistribution::new(&values, 10, |value| value);
        let bins = BinProbabilities::new(&shape, &[0.1; 10], 24.5, 1.0);
        let densities = Vec::from_iter((0..50).map(f64::from).map(|value| bins.density_near(value, 0.5)));
        assert!((densities.iter().sum::<f64>() - 1.0).abs() < 1e-4);
        assert!(densities.iter().all(|density| (0.01..0.035).contains(density)), "{densities:?}");
    }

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
