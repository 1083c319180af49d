//! The map between a continuous column's own units and the standardised values that are modelled.

use serde::{Deserialize, Serialize};

use super::{Domain, Shape};
use crate::math::histogram::Histogram;
use crate::math::{Z80, Z90};

/// The most decimals that are told apart.
pub(crate) const MAX_DECIMALS: usize = 15;

/// A column is skewed if its upper tail is this many times as long as its lower one.
const SKEWED: f64 = 2.5;
/// Below this ratio of its 95th percentile to its median, warping a column would change little.
const WIDE: f64 = 1.6;
/// The same two for deciles.
const SKEWED_DECILES: f64 = 1.3;
const WIDE_DECILES: f64 = 1.4;
/// A sketched column's outlier limits, in standard deviations; and its precision.
const FARTHEST: f64 = 12.0;
const FARTHEST_WARPED: f64 = 7.0;
const STEPS_PER_DEVIATION: f64 = 20.0;
const FEW_ZEROS: f64 = 0.05;
/// Of the upper tail over the lower one; and of the cofactor, by when the scale is as good as logarithmic.
const EVEN: f64 = 1.03;
const MOST_HALVINGS: i32 = 3;
/// The share of values, and their least number, that may lie outside a column's bulk at either end.
const TAIL_SHARE: f64 = 0.003;
const FEWEST_IN_A_TAIL: f64 = 2.0;
/// In a tiny column, the tails are no more than one value in so many.
const VALUES_PER_TAIL_VALUE: f64 = 8.0;
/// The outlier limits lie this many widths of the bulk beyond it.
const OUTLIER_MARGIN: f64 = 1.5;
/// Sites count values in groups, so the histogram of about so many shows their size but hardly their range.
const FEW_VALUES: f64 = 15.0;
/// So many values with more digits than the rest do not set the column's precision.
const FINER_SHARE: f64 = 0.02;
/// On the warped scale. The mean of a wider Gaussian would be set by its far tail.
const LARGEST_VARIANCE: f64 = 4.0;
/// No guess or draw lies farther beyond the pooled values than this share of their span.
const BEYOND_THE_SPAN: f64 = 0.25;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scale {
    /// Whether any site has a value.
    pub(crate) recorded: bool,
    /// A skewed column is modelled as `asinh(value / cofactor)`: linear below the cofactor, logarithmic above.
    #[serde(rename = "knee")]
    pub(crate) cofactor: Option<f64>,
    /// Mean and standard deviation after that. The spread of a constant column is zero.
    pub(crate) centre: f64,
    pub(crate) spread: f64,
    /// The mean in the column's own units.
    pub(crate) mean: f64,
    /// Values beyond these are taken for mistakes: training ignores them and prediction clamps them.
    #[serde(rename = "fences")]
    pub(crate) outlier_limits: (f64, f64),
    /// Filled values stay within these: the plan's bounds and the column's sign.
    pub(crate) bounds: (f64, f64),
    pub(crate) decimals: u8,
    #[serde(default)]
    pub(crate) shape: Shape,
}

impl Default for Scale {
    fn default() -> Self {
        let open = (f64::MIN, f64::MAX);
        Self {
            recorded: false,
            cofactor: None,
            centre: 0.0,
            spread: 1.0,
            mean: 0.0,
            outlier_limits: open,
            bounds: open,
            decimals: 0,
            shape: Shape::default(),
        }
    }
}

/// The fewest decimals that write `value`.
pub(crate) fn decimals(value: f32) -> usize {
    let mut power = 1.0;
    for decimals in 0..MAX_DECIMALS {
        if ((f64::from(value) * power).round_ties_even() / power) as f32 == value {
            return decimals;
        }
        power *= 10.0;
    }
    MAX_DECIMALS
}

impl Scale {
    /// Sets all but the final centre and spread. `decimals[d]` counts the values with `d` decimals,
    /// and `signs` holds the values that show which signs are possible.
    pub(crate) fn outline(
        &mut self,
        histogram: &Histogram,
        decimals: &[f64],
        signs: &Histogram,
        may_warp: bool,
    ) {
        let count = histogram.count();
        self.recorded = count > 0.0;
        if !self.recorded {
            return;
        }
        let outliers = (TAIL_SHARE * count).max(FEWEST_IN_A_TAIL).min(count / VALUES_PER_TAIL_VALUE).floor();
        let (low, high) = histogram.range_without(outliers);
        let margin = OUTLIER_MARGIN * (high - low) + high.abs().max(low.abs()) * (FEW_VALUES / count).powi(2);
        self.outlier_limits = (low - margin, high + margin);

        let mut finer = count;
        let enough = decimals.iter().position(|values| {
            finer -= values;
            finer <= FINER_SHARE * count
        });
        self.decimals = enough.unwrap_or(MAX_DECIMALS) as u8;

        let step = 0.1f64.powi(self.decimals.into());
        let least = if signs.zeros() > 0.0 { 0.0 } else { step };
        if signs.negatives() == 0.0 {
            self.bounds.0 = self.bounds.0.max(least).min(self.bounds.1);
        } else if signs.negatives() + signs.zeros() == signs.count() {
            self.bounds.1 = self.bounds.1.min(-least).max(self.bounds.0);
        }

        let [q05, q50, q95] = [0.05, 0.5, 0.95].map(|share| histogram.quantile(share));
        // A column with many zeros is far from normal on any scale.
        let is_positive = histogram.zeros() + histogram.negatives() < FEW_ZEROS * count;
        let skewed = is_positive && q95 > WIDE * q50 && q95 - q50 > SKEWED * (q50 - q05);
        self.cofactor = (may_warp && skewed).then_some(q50 / 2.0);
        self.centre = self.warp(q50);
        self.spread = (self.warp(high) - self.warp(low)).max(1e-30);
    }

    /// The same from the first decile, the median and the last decile, which are all that a private study learns.
    pub(crate) fn sketch(&mut self, [low, median, high]: [f64; 3], is_whole: bool, may_warp: bool) {
        let is_skewed =
            low > 0.0 && high > WIDE_DECILES * median && high - median > SKEWED_DECILES * (median - low);
        (self.recorded, self.mean, self.cofactor) =
            (true, median, (may_warp && is_skewed).then_some(median / 2.0));
        (self.centre, self.spread) =
            (self.warp(median), ((self.warp(high) - self.warp(low)) / (2.0 * Z80)).max(1e-30));
        let digits = (STEPS_PER_DEVIATION / self.unit()).log10().ceil().clamp(1.0, MAX_DECIMALS as f64);
        self.decimals = if is_whole { 0 } else { digits as u8 };
        let reach = if self.cofactor.is_some() { FARTHEST_WARPED } else { FARTHEST };
        let [least, most] = [-reach, reach].map(|end| self.domain().clamp(self.restore(end)));
        self.outlier_limits = (least, most);
    }

    /// A Gaussian over the standardised values of another scale, as one over these that has the same mean in the column's units.
    /// It stays within both scales' outlier limits, because a linear model goes far astray for a patient with extreme values.
    pub(crate) fn converted(&self, from: &Self, (mean, given): (f64, f64)) -> (f64, f64) {
        let within = |value: f64| {
            let limits = [from.outlier_limits, self.outlier_limits];
            self.domain().clamp(limits.into_iter().fold(value, |value, (low, high)| value.clamp(low, high)))
        };
        let [below, above] =
            [-1.0, 1.0].map(|sign| self.standardise(within(from.restore(mean + sign * given.sqrt()))));
        let variance = ((above - below) / 2.0).powi(2).max(f64::EPSILON);
        let growth =
            self.cofactor.map_or(1.0, |_| (variance * self.spread * self.spread).min(LARGEST_VARIANCE).exp());
        (self.standardise(within(from.moments(mean, given).0) / growth.sqrt()), variance)
    }

    /// For a skewed column, one whose cofactor is lowered until the `[5th, 50th, 95th]` percentiles lie evenly. A normal
    /// distribution on that scale reaches as far into the upper tail as the column does. It has no shape.
    pub(crate) fn symmetric(&self, [low, median, high]: [f64; 3]) -> Self {
        let mut own = Self { shape: Shape::default(), ..self.clone() };
        let Some(usual) = self.cofactor.filter(|_| low < median && median < high) else { return own };
        for halvings in 0..=MOST_HALVINGS {
            own.cofactor = Some(usual / 2f64.powi(halvings));
            if own.warp(high) - own.warp(median) < EVEN * (own.warp(median) - own.warp(low)) {
                break;
            }
        }
        (own.centre, own.spread) = (own.warp(median), (own.warp(high) - own.warp(low)) / (2.0 * Z90));
        own
    }

    /// Moves centre and spread to the given moments of the standardised values.
    pub(crate) fn refine(&mut self, mean: f64, variance: f64) {
        self.centre += self.spread * mean;
        self.spread *= variance.max(0.0).sqrt();
    }

    #[inline]
    pub(crate) fn warp(&self, value: f64) -> f64 {
        // The library's `asinh` is several times slower, for accuracy near zero that is not needed here.
        let asinh = |x: f64| (x.abs() + (x * x + 1.0).sqrt()).ln().copysign(x);
        self.cofactor.map_or(value, |cofactor| asinh(value / cofactor))
    }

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

    pub(crate) fn restore(&self, standardised: f64) -> f64 {
        let warped = self.centre + self.spread * standardised;
        self.cofactor.map_or(warped, |cofactor| cofactor * warped.clamp(-100.0, 100.0).sinh())
    }

    /// Mean and standard deviation, in the column's units, of a Gaussian over standardised values.
    pub(crate) fn moments(&self, mean: f64, variance: f64) -> (f64, f64) {
        let variance = variance * self.spread * self.spread;
        let Some(cofactor) = self.cofactor else {
            return (self.restore(mean), variance.sqrt());
        };
        let (median, growth) = (self.restore(mean) / cofactor, variance.min(LARGEST_VARIANCE).exp());
        let square = ((1.0 + 2.0 * median * median) * growth * growth - 1.0) / 2.0;
        (cofactor * median * growth.sqrt(), cofactor * (square - median * median * growth).max(0.0).sqrt())
    }

    /// The nearest value in the column's units that is plausible. A straight line through a few odd cells of a
    /// row leads far beyond what any patient has.
    pub(crate) fn plausible(&self, value: f64) -> f64 {
        self.shape
            .reach(BEYOND_THE_SPAN, |own| self.restore(own))
            .map_or(value, |(low, high)| value.max(low).min(high))
    }

    /// The best guess under a Gaussian over standardised values, and its standard deviation.
    pub(crate) fn guess(&self, mean: f64, variance: f64) -> (f64, f64) {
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
    fn decimals_are_those_of_the_shortest_spelling() {
        assert_eq!([63.0, 0.7, -2.25, 36.6, 1.5e6, 0.00012].map(decimals), [0, 1, 2, 1, 0, 5]);
    }

    #[test]
    fn admissible_values_keep_precision_and_bounds() {
        let scale = Scale { decimals: 1, bounds: (0.05, 7.0), ..Scale::default() };
        assert_eq!([-3.0, 2.26, 9.0].map(|value| scale.admissible(value)), [0.1, 2.3, 7.0]);
    }

    #[test]
    fn a_log_normal_column_gets_a_lower_cofactor_and_a_gamma_one_keeps_its_own() {
        let cofactor =
            |percentiles| Scale { cofactor: Some(0.5), ..Scale::default() }.symmetric(percentiles).cofactor;
        assert_eq!([cofactor([0.27, 1.0, 3.7]), cofactor([0.15, 1.0, 3.3])], [Some(0.0625), Some(0.5)]);
    }

    #[test]
    fn a_converted_guess_keeps_its_mean_within_the_limits_of_both_scales() {
        let from = Scale { centre: 5.0, spread: 3.0, outlier_limits: (-1.0, 300.0), ..Scale::default() };
        let own = Scale { outlier_limits: (-13.0, 24.0), ..Scale::default() };
        assert_eq!([-9.0, 1.0, 80.0].map(|mean| own.converted(&from, (mean, 1.0)).0), [-1.0, 8.0, 24.0]);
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
