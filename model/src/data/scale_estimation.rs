//! Estimation of a continuous column's [`Scale`] from what the sites report of it.

use super::{BinnedDistribution, MAX_DECIMALS, Scale};
use crate::math::histogram::Histogram;
use crate::math::{Z80, Z90};

/// A column is skewed if its upper tail is this many times as long as its lower one.
const SKEWED: f64 = 2.5;
/// Below this ratio of its 95th percentile to its median, warping a column would change little.
const WIDE: f64 = 1.6;
/// The counterpart of [`SKEWED`] where the tails end at the first and the last decile.
const SKEWED_DECILES: f64 = 1.3;
/// The counterpart of [`WIDE`] for the ratio of the last decile to the median.
const WIDE_DECILES: f64 = 1.4;
/// A column is warped only if less than this share of it is zero or negative.
const FEW_ZEROS: f64 = 0.05;
/// A warped column's cofactor is this share of its median.
const COFACTOR_SHARE: f64 = 0.5;
/// The outlier limits of a scale that comes from deciles, in standard deviations.
const OUTLIER_SDS: f64 = 12.0;
/// The outlier limits of such a scale if it is warped.
const OUTLIER_SDS_WARPED: f64 = 7.0;
/// A scale that comes from deciles gets enough decimals to cut a standard deviation into this many steps.
const STEPS_PER_DEVIATION: f64 = 20.0;
/// The tails lie evenly once the upper one is less than this many times as long as the lower.
const EVEN: f64 = 1.03;
/// After so many halvings of the cofactor, a scale is as good as logarithmic.
const MAX_HALVINGS: i32 = 3;
/// The share of values, and their least number, that may lie outside a column's bulk at either end.
const TAIL_SHARE: f64 = 0.003;
const MIN_TAIL_VALUES: f64 = 2.0;
/// In a tiny column, the tails are no more than one value in so many.
const VALUES_PER_TAIL_VALUE: f64 = 8.0;
/// The outlier limits lie this many widths of the bulk beyond it.
const OUTLIER_MARGIN: f64 = 1.5;
/// Sites count values in groups, so a histogram of about this many values shows their size but hardly their
/// range.
const FEW_VALUES: f64 = 15.0;
/// Up to this share of values may have more decimals than the column's precision.
const FINER_SHARE: f64 = 0.02;
/// The floor under a spread, which keeps standardised values finite.
const MIN_SPREAD: f64 = 1e-30;

impl Scale {
    /// Fits the scale to a pooled `histogram`, all but its final centre and spread. `decimals[d]` counts the
    /// values with `d` decimals, and `signs` holds the values that show which signs are possible.
    pub(crate) fn fit_to_histogram(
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
        let outliers = (TAIL_SHARE * count).max(MIN_TAIL_VALUES).min(count / VALUES_PER_TAIL_VALUE).floor();
        let (low, high) = histogram.range_without(outliers);
        let margin = OUTLIER_MARGIN * (high - low) + high.abs().max(low.abs()) * (FEW_VALUES / count).powi(2);
        self.outlier_limits = (low - margin, high + margin);

        let with_decimals: f64 = decimals.iter().sum();
        let mut finer = with_decimals;
        let enough_decimals = decimals.iter().position(|values| {
            finer -= values;
            finer <= FINER_SHARE * with_decimals
        });
        self.decimals = enough_decimals.unwrap_or(MAX_DECIMALS) as u8;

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
        let is_skewed = is_positive && q95 > WIDE * q50 && q95 - q50 > SKEWED * (q50 - q05);
        self.cofactor = (may_warp && is_skewed).then_some(COFACTOR_SHARE * q50);
        self.centre = self.warp(q50);
        self.spread = (self.warp(high) - self.warp(low)).max(MIN_SPREAD);
    }

    /// Fits the scale to the first decile, the median and the last decile, which are all that a private study
    /// learns.
    pub(crate) fn fit_to_deciles(&mut self, [low, median, high]: [f64; 3], is_whole: bool, may_warp: bool) {
        let is_skewed =
            low > 0.0 && high > WIDE_DECILES * median && high - median > SKEWED_DECILES * (median - low);
        self.recorded = true;
        self.mean = median;
        self.cofactor = (may_warp && is_skewed).then_some(COFACTOR_SHARE * median);
        self.centre = self.warp(median);
        self.spread = ((self.warp(high) - self.warp(low)) / (2.0 * Z80)).max(MIN_SPREAD);
        let digits = (STEPS_PER_DEVIATION / self.unit()).log10().ceil().clamp(1.0, MAX_DECIMALS as f64);
        self.decimals = if is_whole { 0 } else { digits as u8 };
        let reach = if self.cofactor.is_some() { OUTLIER_SDS_WARPED } else { OUTLIER_SDS };
        let [least, most] = [-reach, reach].map(|end| self.domain().clamp(self.restore(end)));
        self.outlier_limits = (least, most);
    }

    /// A copy of this scale without bins. If the column is skewed, its cofactor is lowered until the `[5th,
    /// 50th, 95th]` percentiles lie evenly. A normal distribution on that scale reaches as far into the upper
    /// tail as the column does.
    pub(crate) fn symmetric(&self, [low, median, high]: [f64; 3]) -> Self {
        let mut scale = Self { shape: BinnedDistribution::default(), ..self.clone() };
        let Some(cofactor) = self.cofactor.filter(|_| low < median && median < high) else { return scale };
        for halvings in 0..=MAX_HALVINGS {
            scale.cofactor = Some(cofactor / 2f64.powi(halvings));
            if scale.warp(high) - scale.warp(median) < EVEN * (scale.warp(median) - scale.warp(low)) {
                break;
            }
        }
        (scale.centre, scale.spread) =
            (scale.warp(median), (scale.warp(high) - scale.warp(low)) / (2.0 * Z90));
        scale
    }

    /// Moves centre and spread to the given moments of the standardised values.
    pub(crate) fn refine(&mut self, mean: f64, variance: f64) {
        self.centre += self.spread * mean;
        self.spread *= variance.max(0.0).sqrt();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_normal_column_gets_a_lower_cofactor_and_a_gamma_one_keeps_its_own() {
        let cofactor =
            |percentiles| Scale { cofactor: Some(0.5), ..Scale::default() }.symmetric(percentiles).cofactor;
        assert_eq!([cofactor([0.27, 1.0, 3.7]), cofactor([0.15, 1.0, 3.3])], [Some(0.0625), Some(0.5)]);
    }
}
