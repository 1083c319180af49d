//! What a patient's other rows say about a gap. The model's errors on them are correlated with its error here, the
//! more so the nearer they are in time, and so predict it (the best linear unbiased predictor of a mixed model).
//!
//! A guess that rests on noisy cells of its own row has errors that do not last. So the guess is also tried in part, down
//! to not at all, and the part that leaves the least variance is taken.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use crate::data::{ColumnIndex, Layout, PerField, Rows, Schema};

/// The parts of the guess that are tried. The rest is the column's mean.
pub(crate) const RELIANCES: [f64; 5] = [0.0, 0.25, 0.5, 0.75, 1.0];
/// However little a row explains, variances are told apart on no finer a scale than this part of the column's.
const LEAST_EXPLAINED: f64 = 0.1;
/// Two rows never agree so closely that a third says nothing.
const MOST_CORRELATION: f64 = 0.998;
/// Pairs of rows are binned at these quantiles of the time between them. The near ones matter most.
const LAG_QUANTILES: [f64; 7] = [0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85];
const LAGS: usize = LAG_QUANTILES.len() + 1;
/// The spans that are tried double so many times, from a quarter of the shortest lag.
const DOUBLINGS: i32 = 16;
/// A correlation of zero weighs as much as so many pairs.
const PRIOR_PAIRS: f64 = 1.0;
/// Keeps a bin whose correlation is near one from taking all the weight.
const LEAST_UNEXPLAINED: f64 = 0.05;

/// What says when a row was recorded.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Clock {
    Dates,
    Column(ColumnIndex),
}

/// The correlation of two rows' errors in one field: `lasting + fading * exp(-lag / span)`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Kernel {
    lasting: f64,
    fading: f64,
    span: f64,
    /// At an unknown lag.
    usual: f64,
    /// Of those errors.
    variance: f64,
}

/// How one field recurs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Recurrence {
    /// The field's mean, or each label's share.
    pub(crate) means: Vec<f64>,
    /// For each of the [`RELIANCES`], where the rest of the row is in view.
    pub(crate) kernels: [Kernel; RELIANCES.len()],
    /// The variance that the model predicts there.
    pub(crate) predicted: f64,
}

/// How to combine a guess with the errors on other rows.
pub(crate) struct Weights {
    pub(crate) reliance: f64,
    pub(crate) of_errors: DVector<f64>,
    /// The share of the guess's variance that is left.
    pub(crate) left: f64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Visits {
    pub(crate) clock: Option<Clock>,
    /// The columns that are the same in all of a patient's rows.
    pub(crate) fixed: Vec<ColumnIndex>,
    pub(crate) fields: PerField<Recurrence>,
}

/// Sums over pairs of rows of one patient.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pairs {
    pub(crate) count: f64,
    /// Of the differences of their errors, and of the errors themselves.
    pub(crate) differences: f64,
    pub(crate) squares: f64,
}

impl Pairs {
    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.differences += other.differences;
        self.squares += other.squares;
    }

    fn correlation(self) -> f64 {
        let own = 1.0 - self.differences / self.squares.max(1e-12);
        (own * self.count / (self.count + PRIOR_PAIRS)).clamp(0.0, MOST_CORRELATION)
    }
}

/// The time between the rows of each pair, in bins.
pub(crate) struct Lags {
    /// `None` where it is unknown.
    bins: Vec<Option<u8>>,
    means: [f64; LAGS],
}

impl Lags {
    pub(crate) fn new(lags: &[f64]) -> Self {
        let mut known = Vec::from_iter(lags.iter().copied().filter(|lag| lag.is_finite()));
        known.sort_unstable_by(f64::total_cmp);
        let edges = LAG_QUANTILES
            .map(|share| known.get((share * known.len() as f64) as usize).copied().unwrap_or(0.0));
        let bin = |lag: f64| edges.partition_point(|&edge| edge < lag);
        let mut means = [0.0; LAGS];
        for own in known.chunk_by(|&a, &b| bin(a) == bin(b)) {
            means[bin(own[0])] = own.iter().sum::<f64>() / own.len() as f64;
        }
        Self { bins: lags.iter().map(|&lag| lag.is_finite().then(|| bin(lag) as u8)).collect(), means }
    }
}

impl Kernel {
    /// By weighted least squares on the bins' correlations. Also returns how much better that fits than a constant.
    pub(crate) fn fit(pairs: &[Pairs], lags: Option<&Lags>) -> (Self, f64) {
        let (mut all, mut bins) = (Pairs::default(), [Pairs::default(); LAGS]);
        pairs.iter().for_each(|&own| all.add(own));
        let (usual, variance) = (all.correlation(), (all.squares / (2.0 * all.count).max(1.0)).max(1e-12));
        let flat = Self { lasting: usual, fading: 0.0, span: 1.0, usual, variance };
        let Some(Lags { bins: places, means }) = lags else { return (flat, 0.0) };
        for (&own, place) in pairs.iter().zip(places) {
            place.iter().for_each(|&place| bins[usize::from(place)].add(own));
        }
        let weight = |own: &Pairs| own.count / (1.0 - own.correlation().powi(2) + LEAST_UNEXPLAINED).powi(2);
        let sum = |term: &dyn Fn(f64, f64) -> f64| -> f64 {
            bins.iter().zip(means).map(|(own, &lag)| weight(own) * term(lag, own.correlation())).sum()
        };
        let with_span = |span: f64| {
            let near = |lag: f64| (-lag / span).exp();
            let [total, x, y] = [sum(&|_, _| 1.0), sum(&|lag, _| near(lag)), sum(&|_, own| own)];
            let [xx, xy] = [sum(&|lag, _| near(lag).powi(2)), sum(&|lag, own| near(lag) * own)];
            let free = (xy - x * y / total) / (xx - x * x / total);
            let at_the_top =
                sum(&|lag, own| (1.0 - near(lag)) * (MOST_CORRELATION - own)) / (total - 2.0 * x + xx);
            // The best lies inside the triangle of valid parts, or on one of its sides.
            let parts =
                [((y - free * x) / total, free), (0.0, xy / xx), (MOST_CORRELATION - at_the_top, at_the_top)];
            parts.map(|(lasting, fading)| Self { lasting, fading, span, ..flat })
        };
        let shortest = means.iter().copied().find(|&lag| lag > 0.0).unwrap_or(1.0);
        let tried = (0..DOUBLINGS).flat_map(|doublings| with_span(shortest * 2f64.powi(doublings - 2)));
        let misfit = |kernel: &Self| sum(&|lag, own| (kernel.at(lag) - own).powi(2));
        let best = tried
            .filter(Self::is_sound)
            .fold(flat, |best, own| if misfit(&own) < misfit(&best) { own } else { best });
        (best, misfit(&flat) - misfit(&best))
    }

    fn at(&self, lag: f64) -> f64 {
        self.lasting + if lag.is_nan() { 0.0 } else { self.fading * (-lag.abs() / self.span).exp() }
    }

    fn is_sound(&self) -> bool {
        let is_share = |own: f64| (0.0..=MOST_CORRELATION + 1e-9).contains(&own);
        [self.lasting, self.fading, self.lasting + self.fading, self.usual].into_iter().all(is_share)
            && self.span > 0.0
            && self.variance > 0.0
            && self.variance.is_finite()
    }
}

impl Clock {
    /// NaN if it is not known.
    pub(crate) fn time(self, schema: &Schema, rows: &Rows, row: u32) -> f64 {
        match self {
            Self::Dates => rows.day(row).into(),
            Self::Column(column) => schema.columns[column].position(rows.row(row)[column]),
        }
    }
}

impl Recurrence {
    /// For other rows that were recorded so long after this one, and on which the model `predicted` this variance.
    pub(crate) fn weights(&self, lags: &[f64], predicted: f64) -> Option<Weights> {
        // The less of a row is in view, the more its errors are like its plain values.
        let (plain, is_timed) = (&self.kernels[0], lags.iter().any(|lag| !lag.is_nan()));
        let explained = (plain.variance - self.predicted).max(LEAST_EXPLAINED * plain.variance);
        let blindness = ((predicted - self.predicted) / explained).clamp(0.0, 1.0);
        let covariance = |kernel: &Kernel, lag: Option<f64>| {
            let [own, plain] = [kernel, plain].map(|own| {
                own.variance * lag.map_or(1.0, |lag| if is_timed { own.at(lag) } else { own.usual })
            });
            own + blindness * (plain - own)
        };
        let weights = |(kernel, reliance): (&Kernel, f64)| {
            let among = |a: usize, b: usize| covariance(kernel, (a != b).then(|| lags[a] - lags[b]));
            let with_this =
                DVector::from_iterator(lags.len(), lags.iter().map(|&lag| covariance(kernel, Some(lag))));
            let of_errors = DMatrix::from_fn(lags.len(), lags.len(), among).cholesky()?.solve(&with_this);
            let left = (covariance(kernel, None) - of_errors.dot(&with_this))
                / covariance(&self.kernels[RELIANCES.len() - 1], None);
            Some(Weights { reliance, of_errors, left: left.max(1.0 - MOST_CORRELATION) })
        };
        self.kernels.iter().zip(RELIANCES).rev().filter_map(weights).min_by(|a, b| a.left.total_cmp(&b.left))
    }
}

impl Visits {
    pub(crate) fn fits(&self, layout: &Layout, columns: usize) -> bool {
        let clock = self
            .clock
            .iter()
            .filter_map(|clock| if let Clock::Column(own) = clock { Some(own) } else { None });
        self.fixed.iter().chain(clock).all(|column| column.0 < columns)
            && self.fields.len() == layout.fields.len()
            && self.fields.iter().zip(&layout.fields).all(|(own, field)| {
                own.means.len() == field.output.len() && own.kernels.iter().all(Kernel::is_sound)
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
        let pair = |&lag: &f64| Pairs { count: 1.0, differences: 2.0 - 2.0 * truth(lag), squares: 2.0 };
        let (kernel, gain) = Kernel::fit(&Vec::from_iter(lags.iter().map(pair)), Some(&Lags::new(&lags)));
        assert!(gain > 0.0 && [1.0, 5.0, 15.0].iter().all(|&lag| (kernel.at(lag) - truth(lag)).abs() < 0.03));
        let Weights { of_errors, left, .. } = recurrence([kernel; 5]).weights(&[1.0, -10.0], 1.0).unwrap();
        assert!(of_errors[0] > 5.0 * of_errors[1] && (left - (1.0 - truth(1.0).powi(2))).abs() < 0.05);
    }

    fn recurrence(kernels: [Kernel; 5]) -> Recurrence {
        Recurrence { means: vec![0.0], kernels, predicted: 1.0 }
    }

    fn flat(usual: f64, variance: f64) -> Kernel {
        Kernel { lasting: usual, fading: 0.0, span: 1.0, usual, variance }
    }

    #[test]
    fn without_a_clock_the_weights_are_those_of_a_random_intercept() {
        let Weights { of_errors, left, .. } =
            recurrence([flat(0.5, 1.0); 5]).weights(&[f64::NAN; 3], 1.0).unwrap();
        assert!(of_errors.iter().all(|own| (own - 0.25).abs() < 1e-12) && (left - 0.625).abs() < 1e-12);
    }

    #[test]
    fn the_more_rows_there_are_the_less_a_noisy_guess_is_relied_on() {
        let mut kernels = [flat(0.0, 0.25); 5];
        kernels[0] = flat(0.8, 1.0);
        let reliance =
            |rows: usize| recurrence(kernels).weights(&vec![f64::NAN; rows], 1.0).unwrap().reliance;
        assert_eq!([reliance(1), reliance(6)], [1.0, 0.0]);
    }
}
