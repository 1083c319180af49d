//! What a patient's other rows say about a missing value. The model's errors on them are correlated with its
//! error on this row, the more so the nearer they are in time, and so predict it: the best linear unbiased
//! predictor (BLUP) of a mixed model.
//!
//! A prediction that rests on noisy cells of its row has errors that do not last. So the prediction is also
//! tried shrunk towards the column's mean, and the shrinkage that leaves the least variance is taken.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use crate::data::{ColumnIndex, Layout, PerField, Rows, Schema};

/// The weights of the model's prediction that are tried. The remaining weight goes to the column's mean.
pub(crate) const RELIANCES: [f64; 5] = [0.0, 0.25, 0.5, 0.75, 1.0];
/// A row is taken to explain at least this share of a column's variance, because that share is a divisor.
const LEAST_EXPLAINED: f64 = 0.1;
/// Correlations are capped here, so that two rows never agree so closely that a third says nothing.
const MOST_CORRELATION: f64 = 0.998;
/// Pairs of rows are binned at these quantiles of the time between them. The near ones matter most.
const LAG_QUANTILES: [f64; 7] = [0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85];
const LAG_BINS: usize = LAG_QUANTILES.len() + 1;
/// The number of spans that are tried. The first is a quarter of the shortest lag, and each doubles the last.
const SPANS_TRIED: i32 = 16;
/// A correlation of zero weighs as much as so many pairs.
const PRIOR_PAIRS: f64 = 1.0;
/// Keeps a bin whose correlation is near one from taking all the weight.
const LEAST_UNEXPLAINED: f64 = 0.05;

/// What says when a row was recorded.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum TimeSource {
    Dates,
    Column(ColumnIndex),
}

/// The correlation of two rows' errors in one field, by the time between them: `lasting + fading * exp(-lag /
/// span)`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Correlogram {
    lasting: f64,
    fading: f64,
    span: f64,
    /// The correlation at an unknown lag.
    usual: f64,
    /// The variance of the errors.
    variance: f64,
}

/// How one field's errors recur in the rows of a patient.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Recurrence {
    /// The field's mean, or each category's share.
    pub(crate) means: Vec<f64>,
    /// The errors' correlogram at each of the [`RELIANCES`], in rows whose other cells are visible.
    pub(crate) kernels: [Correlogram; RELIANCES.len()],
    /// The mean variance that the model predicts in such rows.
    pub(crate) predicted: f64,
}

/// How to combine a prediction with the errors on the patient's other rows.
pub(crate) struct BlupWeights {
    /// The weight of the model's prediction, against the column's mean.
    pub(crate) reliance: f64,
    /// The weight of the error on each other row.
    pub(crate) of_errors: DVector<f64>,
    /// The share of the prediction's variance that is left.
    pub(crate) variance_share: f64,
}

/// What a site has learnt about how the rows of one patient resemble each other.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Visits {
    pub(crate) clock: Option<TimeSource>,
    /// The columns that are the same in all of a patient's rows.
    pub(crate) fixed: Vec<ColumnIndex>,
    pub(crate) fields: PerField<Recurrence>,
}

/// Sums over pairs of rows of one patient.
#[derive(Clone, Copy, Default)]
pub(crate) struct PairSums {
    pub(crate) count: f64,
    /// The sum of the squared differences between the two rows' errors.
    pub(crate) differences: f64,
    /// The sum of the squares of both rows' errors.
    pub(crate) squares: f64,
}

impl PairSums {
    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.differences += other.differences;
        self.squares += other.squares;
    }

    fn correlation(self) -> f64 {
        let raw = 1.0 - self.differences / self.squares.max(1e-12);
        (raw * self.count / (self.count + PRIOR_PAIRS)).clamp(0.0, MOST_CORRELATION)
    }
}

/// The time between the rows of each pair, in bins.
pub(crate) struct LagBins {
    /// Each pair's bin, or `None` where its lag is unknown.
    bins: Vec<Option<u8>>,
    /// The mean lag in each bin.
    means: [f64; LAG_BINS],
}

impl LagBins {
    pub(crate) fn new(lags: &[f64]) -> Self {
        let mut known = Vec::from_iter(lags.iter().copied().filter(|lag| lag.is_finite()));
        known.sort_unstable_by(f64::total_cmp);
        let edges = LAG_QUANTILES
            .map(|share| known.get((share * known.len() as f64) as usize).copied().unwrap_or(0.0));
        let bin = |lag: f64| edges.partition_point(|&edge| edge < lag);
        let mut means = [0.0; LAG_BINS];
        for in_bin in known.chunk_by(|&a, &b| bin(a) == bin(b)) {
            means[bin(in_bin[0])] = in_bin.iter().sum::<f64>() / in_bin.len() as f64;
        }
        Self { bins: lags.iter().map(|&lag| lag.is_finite().then(|| bin(lag) as u8)).collect(), means }
    }
}

impl Correlogram {
    /// Fits the bins' correlations by weighted least squares. Also returns how much better that fits than a
    /// constant.
    pub(crate) fn fit(pairs: &[PairSums], lags: Option<&LagBins>) -> (Self, f64) {
        let (mut pooled, mut bins) = (PairSums::default(), [PairSums::default(); LAG_BINS]);
        pairs.iter().for_each(|&pair| pooled.add(pair));
        let (usual, variance) =
            (pooled.correlation(), (pooled.squares / (2.0 * pooled.count).max(1.0)).max(1e-12));
        let flat = Self { lasting: usual, fading: 0.0, span: 1.0, usual, variance };
        let Some(LagBins { bins: bin_of_pair, means }) = lags else { return (flat, 0.0) };
        for (&pair, bin) in pairs.iter().zip(bin_of_pair) {
            bin.iter().for_each(|&bin| bins[usize::from(bin)].add(pair));
        }
        let weight =
            |bin: &PairSums| bin.count / (1.0 - bin.correlation().powi(2) + LEAST_UNEXPLAINED).powi(2);
        let sum = |term: &dyn Fn(f64, f64) -> f64| -> f64 {
            bins.iter().zip(means).map(|(bin, &lag)| weight(bin) * term(lag, bin.correlation())).sum()
        };
        let with_span = |span: f64| {
            let decay = |lag: f64| (-lag / span).exp();
            let [total, x, y] =
                [sum(&|_, _| 1.0), sum(&|lag, _| decay(lag)), sum(&|_, correlation| correlation)];
            let [xx, xy] =
                [sum(&|lag, _| decay(lag).powi(2)), sum(&|lag, correlation| decay(lag) * correlation)];
            let unconstrained = (xy - x * y / total) / (xx - x * x / total);
            let on_upper_edge =
                sum(&|lag, correlation| (1.0 - decay(lag)) * (MOST_CORRELATION - correlation))
                    / (total - 2.0 * x + xx);
            // The optimum lies inside the triangle of valid `(lasting, fading)`, or on one of its sides.
            let candidates = [
                ((y - unconstrained * x) / total, unconstrained),
                (0.0, xy / xx),
                (MOST_CORRELATION - on_upper_edge, on_upper_edge),
            ];
            candidates.map(|(lasting, fading)| Self { lasting, fading, span, ..flat })
        };
        let shortest = means.iter().copied().find(|&lag| lag > 0.0).unwrap_or(1.0);
        let tried = (0..SPANS_TRIED).flat_map(|doublings| with_span(shortest * 2f64.powi(doublings - 2)));
        let misfit =
            |correlogram: &Self| sum(&|lag, correlation| (correlogram.at(lag) - correlation).powi(2));
        let best = tried
            .filter(Self::is_sound)
            .fold(flat, |best, candidate| if misfit(&candidate) < misfit(&best) { candidate } else { best });
        (best, misfit(&flat) - misfit(&best))
    }

    fn at(&self, lag: f64) -> f64 {
        self.lasting + if lag.is_nan() { 0.0 } else { self.fading * (-lag.abs() / self.span).exp() }
    }

    fn is_sound(&self) -> bool {
        let is_share = |correlation: f64| (0.0..=MOST_CORRELATION + 1e-9).contains(&correlation);
        [self.lasting, self.fading, self.lasting + self.fading, self.usual].into_iter().all(is_share)
            && self.span > 0.0
            && self.variance > 0.0
            && self.variance.is_finite()
    }
}

impl TimeSource {
    /// The time at which a row was recorded, or NaN if that is not known.
    pub(crate) fn time(self, schema: &Schema, rows: &Rows, row: u32) -> f64 {
        match self {
            Self::Dates => rows.day(row).into(),
            Self::Column(column) => schema.columns[column].position(rows.row(row)[column]),
        }
    }
}

impl Recurrence {
    /// The weights of other rows that were recorded `lags` after this one, and on which the model `predicted`
    /// this variance.
    pub(crate) fn weights(&self, lags: &[f64], predicted: f64) -> Option<BlupWeights> {
        // The less of a row is visible, the more its errors behave like deviations from the column's mean.
        let (of_mean, is_timed) = (&self.kernels[0], lags.iter().any(|lag| !lag.is_nan()));
        let explained = (of_mean.variance - self.predicted).max(LEAST_EXPLAINED * of_mean.variance);
        let hidden_share = ((predicted - self.predicted) / explained).clamp(0.0, 1.0);
        let covariance = |correlogram: &Correlogram, lag: Option<f64>| {
            let [full_row, empty_row] = [correlogram, of_mean].map(|correlogram| {
                correlogram.variance
                    * lag.map_or(1.0, |lag| if is_timed { correlogram.at(lag) } else { correlogram.usual })
            });
            full_row + hidden_share * (empty_row - full_row)
        };
        let weights = |(correlogram, reliance): (&Correlogram, f64)| {
            let among = |a: usize, b: usize| covariance(correlogram, (a != b).then(|| lags[a] - lags[b]));
            let with_this = DVector::from_iterator(
                lags.len(),
                lags.iter().map(|&lag| covariance(correlogram, Some(lag))),
            );
            let of_errors = DMatrix::from_fn(lags.len(), lags.len(), among).cholesky()?.solve(&with_this);
            let variance_share = (covariance(correlogram, None) - of_errors.dot(&with_this))
                / covariance(&self.kernels[RELIANCES.len() - 1], None);
            Some(BlupWeights {
                reliance,
                of_errors,
                variance_share: variance_share.max(1.0 - MOST_CORRELATION),
            })
        };
        self.kernels
            .iter()
            .zip(RELIANCES)
            .rev()
            .filter_map(weights)
            .min_by(|a, b| a.variance_share.total_cmp(&b.variance_share))
    }
}

impl Visits {
    /// Whether it can be applied to a model with this layout and so many columns.
    pub(crate) fn fits(&self, layout: &Layout, columns: usize) -> bool {
        let clock = self
            .clock
            .iter()
            .filter_map(|clock| if let TimeSource::Column(column) = clock { Some(column) } else { None });
        self.fixed.iter().chain(clock).all(|column| column.0 < columns)
            && self.fields.len() == layout.fields.len()
            && self.fields.iter().zip(&layout.fields).all(|(recurrence, field)| {
                recurrence.means.len() == field.output.len()
                    && recurrence.kernels.iter().all(Correlogram::is_sound)
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_correlation_is_recovered_and_weighs_the_nearer_row_more() {
        let truth = |lag: f64| 0.3 + 0.6 * (-lag / 4.0).exp();
        let lags = Vec::from_iter((0..4000).map(|pair| f64::from(1 + pair % 20)));
        let pair = |&lag: &f64| PairSums { count: 1.0, differences: 2.0 - 2.0 * truth(lag), squares: 2.0 };
        let (correlogram, gain) =
            Correlogram::fit(&Vec::from_iter(lags.iter().map(pair)), Some(&LagBins::new(&lags)));
        assert!(
            gain > 0.0 && [1.0, 5.0, 15.0].iter().all(|&lag| (correlogram.at(lag) - truth(lag)).abs() < 0.03)
        );
        let BlupWeights { of_errors, variance_share, .. } =
            recurrence([correlogram; 5]).weights(&[1.0, -10.0], 1.0).unwrap();
        assert!(
            of_errors[0] > 5.0 * of_errors[1] && (variance_share - (1.0 - truth(1.0).powi(2))).abs() < 0.05
        );
    }

    fn recurrence(kernels: [Correlogram; 5]) -> Recurrence {
        Recurrence { means: vec![0.0], kernels, predicted: 1.0 }
    }

    fn flat(usual: f64, variance: f64) -> Correlogram {
        Correlogram { lasting: usual, fading: 0.0, span: 1.0, usual, variance }
    }

    #[test]
    fn without_a_clock_the_weights_are_those_of_a_random_intercept() {
        let BlupWeights { of_errors, variance_share, .. } =
            recurrence([flat(0.5, 1.0); 5]).weights(&[f64::NAN; 3], 1.0).unwrap();
        assert!(
            of_errors.iter().all(|weight| (weight - 0.25).abs() < 1e-12)
                && (variance_share - 0.625).abs() < 1e-12
        );
    }

    #[test]
    fn the_more_rows_there_are_the_less_a_noisy_prediction_is_relied_on() {
        let mut kernels = [flat(0.0, 0.25); 5];
        kernels[0] = flat(0.8, 1.0);
        let reliance =
            |rows: usize| recurrence(kernels).weights(&vec![f64::NAN; rows], 1.0).unwrap().reliance;
        assert_eq!([reliance(1), reliance(6)], [1.0, 0.0]);
    }
}
