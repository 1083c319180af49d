//! The map between a continuous column's own units and the standardised values that are modelled.

use serde::{Deserialize, Serialize};

use super::{BinnedDistribution, Domain, MAX_DECIMALS};

/// The cap on a variance on the warped scale. The mean of a wider Gaussian would be set by its far tail.
const MAX_WARPED_VARIANCE: f64 = 4.0;
/// The cap on a warped value's magnitude, which keeps `sinh` finite.
const MAX_WARPED: f64 = 100.0;
/// No imputed value or draw lies farther beyond the pooled values than this share of their span.
const EXTRAPOLATION_SHARE: f64 = 0.25;

/// How a continuous column is transformed and standardised, and which values it may take.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scale {
    /// Whether any site has a value.
    pub(crate) recorded: bool,
    /// A skewed column is modelled as `asinh(value / cofactor)`: linear below the cofactor, logarithmic
    /// above.
    #[serde(rename = "knee")]
    pub(crate) cofactor: Option<f64>,
    /// The mean of the warped values.
    pub(crate) centre: f64,
    /// The standard deviation of the warped values. That of a constant column is zero.
    pub(crate) spread: f64,
    /// The mean in the column's own units.
    pub(crate) mean: f64,
    /// Values beyond these are taken for mistakes: training ignores them and prediction clamps them.
    #[serde(rename = "fences")]
    pub(crate) outlier_limits: (f64, f64),
    /// Filled values stay within these: the plan's bounds and the column's sign.
    pub(crate) bounds: (f64, f64),
    /// The number of decimals to which the column is recorded.
    pub(crate) decimals: u8,
    #[serde(default)]
    pub(crate) shape: BinnedDistribution,
}

impl Default for Scale {
    fn default() -> Self {
        let unbounded = (f64::MIN, f64::MAX);
        Self {
            recorded: false,
            cofactor: None,
            centre: 0.0,
            spread: 1.0,
            mean: 0.0,
            outlier_limits: unbounded,
            bounds: unbounded,
            decimals: 0,
            shape: BinnedDistribution::default(),
        }
    }
}

impl Scale {
    /// Converts a Gaussian over the standardised values of the scale `from` to one over this scale's, with
    /// the same mean in the column's units. It stays within both scales' outlier limits, because a linear
    /// model goes far astray for a patient with extreme values.
    pub(crate) fn converted(&self, from: &Self, (mean, from_variance): (f64, f64)) -> (f64, f64) {
        let within = |value: f64| {
            let limits = [from.outlier_limits, self.outlier_limits];
            self.domain().clamp(limits.into_iter().fold(value, |value, (low, high)| value.clamp(low, high)))
        };
        let [below, above] = [-1.0, 1.0]
            .map(|sign| self.standardise(within(from.restore(mean + sign * from_variance.sqrt()))));
        let variance = ((above - below) / 2.0).powi(2).max(f64::EPSILON);
        let growth = self
            .cofactor
            .map_or(1.0, |_| (variance * self.spread * self.spread).min(MAX_WARPED_VARIANCE).exp());
        (self.standardise(within(from.moments(mean, from_variance).0) / growth.sqrt()), variance)
    }

    /// Applies the inverse hyperbolic sine, if the column is skewed.
    #[inline]
    pub(crate) fn warp(&self, value: f64) -> f64 {
        // The library's `asinh` is several times slower, for accuracy near zero that is not needed here.
        let asinh = |x: f64| (x.abs() + (x * x + 1.0).sqrt()).ln().copysign(x);
        self.cofactor.map_or(value, |cofactor| asinh(value / cofactor))
    }

    /// Whether `value` lies within the outlier limits.
    #[inline]
    pub(crate) fn is_inside(&self, value: f64) -> bool {
        (self.outlier_limits.0 <= value) & (value <= self.outlier_limits.1)
    }

    /// A size typical of the column's own units.
    pub(crate) fn unit(&self) -> f64 {
        self.cofactor.map_or(self.spread, |cofactor| cofactor * self.centre.cosh() * self.spread)
    }

    #[inline]
    pub(crate) fn standardise(&self, value: f64) -> f64 {
        (self.warp(value) - self.centre) / self.spread
    }

    /// The value in the column's units that a standardised one stands for.
    pub(crate) fn restore(&self, standardised: f64) -> f64 {
        let warped = self.centre + self.spread * standardised;
        self.cofactor.map_or(warped, |cofactor| cofactor * warped.clamp(-MAX_WARPED, MAX_WARPED).sinh())
    }

    /// Mean and standard deviation, in the column's units, of a Gaussian over standardised values.
    pub(crate) fn moments(&self, mean: f64, variance: f64) -> (f64, f64) {
        let variance = variance * self.spread * self.spread;
        let Some(cofactor) = self.cofactor else {
            return (self.restore(mean), variance.sqrt());
        };
        let (median, growth) = (self.restore(mean) / cofactor, variance.min(MAX_WARPED_VARIANCE).exp());
        let square = ((1.0 + 2.0 * median * median) * growth * growth - 1.0) / 2.0;
        (cofactor * median * growth.sqrt(), cofactor * (square - median * median * growth).max(0.0).sqrt())
    }

    /// The nearest value in the column's units that is plausible. A straight line through a few odd cells of
    /// a row leads far beyond what any patient has.
    pub(crate) fn plausible(&self, value: f64) -> f64 {
        self.shape
            .reach(EXTRAPOLATION_SHARE, |standardised| self.restore(standardised))
            .map_or(value, |(low, high)| value.max(low).min(high))
    }

    /// The imputed value under a Gaussian over standardised values, and its standard deviation.
    pub(crate) fn imputed(&self, mean: f64, variance: f64) -> (f64, f64) {
        let (value, sd) = self.moments(mean, variance);
        (self.admissible(self.plausible(value)), sd)
    }

    pub(crate) fn domain(&self) -> Domain {
        Domain::new(self.bounds, self.decimals)
    }

    /// The nearest value that has the column's precision and lies within its bounds.
    pub(crate) fn admissible(&self, value: f64) -> f64 {
        self.domain().admit(value)
    }

    /// Whether a scale that was read from a file or a message is safe to use.
    pub(crate) fn is_sound(&self) -> bool {
        let positive = |value: f64| value.is_finite() && value > 0.0;
        self.centre.is_finite()
            && self.mean.is_finite()
            && (self.spread == 0.0 || positive(self.spread))
            && self.cofactor.is_none_or(positive)
            && self.outlier_limits.0 <= self.outlier_limits.1
            && self.bounds.0 <= self.bounds.1
            && usize::from(self.decimals) <= MAX_DECIMALS
            && self.shape.is_sound()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn admissible_values_keep_precision_and_bounds() {
        let scale = Scale { decimals: 1, bounds: (0.05, 7.0), ..Scale::default() };
        assert_eq!([-3.0, 2.26, 9.0].map(|value| scale.admissible(value)), [0.1, 2.3, 7.0]);
    }

    #[test]
    fn a_converted_gaussian_keeps_its_mean_within_the_limits_of_both_scales() {
        let from = Scale { centre: 5.0, spread: 3.0, outlier_limits: (-1.0, 300.0), ..Scale::default() };
        let to = Scale { outlier_limits: (-13.0, 24.0), ..Scale::default() };
        assert_eq!([-9.0, 1.0, 80.0].map(|mean| to.converted(&from, (mean, 1.0)).0), [-1.0, 8.0, 24.0]);
    }

    #[test]
    fn moments_of_a_warped_column_match_numerical_integration() {
        let scale = Scale { cofactor: Some(3.0), centre: 1.0, spread: 0.8, ..Scale::default() };
        let grid = (-6000..6000).map(|step| f64::from(step) / 1000.0);
        let density = |z: f64| (-z * z / 2.0).exp() / std::f64::consts::TAU.sqrt() / 1000.0;
        let moment =
            |power| grid.clone().map(|z| density(z) * scale.restore(0.3 + 0.5 * z).powi(power)).sum::<f64>();
        let (mean, sd) = scale.moments(0.3, 0.25);
        assert!((mean - moment(1)).abs() < 1e-4);
        assert!((sd - (moment(2) - moment(1).powi(2)).sqrt()).abs() < 1e-4);
    }
}
