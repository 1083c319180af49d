//! What joining brought a site: its errors with the study, alone, and with column means.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Accuracy, t_quantile};

/// Patients are dealt into so many groups, whose scatter gives the interval of a gain.
const GROUPS: usize = 20;
/// A smaller relative change of the error is not worth a word.
const NEGLIGIBLE_CHANGE: f64 = 0.03;

/// What each group of patients adds to a column's mean error, with the study and alone.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupErrors {
    pub(crate) error: [f64; GROUPS],
    pub(crate) alone: [f64; GROUPS],
}

impl GroupErrors {
    /// From each cell's patient and two errors.
    pub(crate) fn new(cells: impl ExactSizeIterator<Item = (u32, f64, f64)>) -> Self {
        let (count, mut sums) = (cells.len() as f64, Self { error: [0.0; GROUPS], alone: [0.0; GROUPS] });
        for (patient, error, alone) in cells {
            sums.error[patient as usize % GROUPS] += error / count;
            sums.alone[patient as usize % GROUPS] += alone / count;
        }
        sums
    }
}

/// A site's errors in all its continuous or all its categorical columns, pooled because a small site has few cells in each.
///
/// An error of numbers is their squared error as a share of the column means'. One of categories is the share that is wrong.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Gain {
    /// Whether the columns are continuous.
    pub are_numbers: bool,
    /// The columns that are pooled.
    pub columns: Vec<String>,
    /// How many imputations were judged.
    pub cells: u64,
    /// The error with the study.
    pub error: f64,
    /// The error of the column's mean or commonest category.
    pub baseline: f64,
    /// The error of a model that was fitted to this site alone, if there was one.
    pub alone: Option<f64>,
    /// The 95% interval of `error` over `alone`.
    pub ratio_interval: Option<(f64, f64)>,
    /// What that interval shows, if there are [enough cells](Self::ENOUGH_CELLS).
    pub verdict: Option<GainVerdict>,
}

/// Whether a site's imputations are better for the study.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum GainVerdict {
    /// They are better than it would have had alone.
    Better,
    /// Chance could explain the difference, or it is negligible.
    Unclear,
    /// The site did better alone.
    Worse,
}

/// A column's error without the study, capped so that one wild imputation cannot decide for joining.
fn error_alone(column: &Accuracy) -> f64 {
    column.alone.unwrap_or(0.0).min(column.error.max(Gain::ERROR_CAP * column.baseline))
}

impl Gain {
    /// Fewer cells than this say too little.
    pub const ENOUGH_CELLS: u64 = 100;
    /// A column's error alone is cut off at this multiple of its baseline. A tighter cap would also cut chance scatter, which favours
    /// going alone.
    pub const ERROR_CAP: f64 = 2.0;

    /// Pools the `columns` of one kind. There is no gain if none of their cells was scored.
    pub(crate) fn new(
        columns: &[Accuracy],
        by_group: &BTreeMap<String, GroupErrors>,
        are_numbers: bool,
    ) -> Option<Self> {
        let is_compared = columns.iter().any(|column| column.alone.is_some());
        let is_scored = |column: &&Accuracy| {
            column.coverage.is_some() == are_numbers
                && column.baseline > 0.0
                && column.alone.is_some() == is_compared
        };
        let scored = Vec::from_iter(columns.iter().filter(is_scored));
        let cells = Some(scored.iter().map(|column| column.cells).fold(0, u64::saturating_add))
            .filter(|&cells| cells > 0)?;
        let weight = |column: &Accuracy| {
            column.cells as f64 / cells as f64 / if are_numbers { column.baseline } else { 1.0 }
        };
        let mean = |error: &dyn Fn(&Accuracy) -> f64| {
            scored.iter().map(|column| weight(column) * error(column)).sum::<f64>()
        };
        let (error, alone) = (mean(&|column| column.error), mean(&error_alone));

        // The variance of a ratio of sums over independent groups, by the delta method.
        let ratio = error / alone;
        let residual = |group: usize| {
            mean(&|column| {
                let capped = error_alone(column) / column.alone.unwrap_or(0.0).max(f64::MIN_POSITIVE);
                by_group
                    .get(&column.column)
                    .map_or(f64::NAN, |errors| errors.error[group] - ratio * capped * errors.alone[group])
            })
        };
        let degrees = (GROUPS - 1) as f64;
        let variance =
            (0..GROUPS).map(|group| residual(group).powi(2)).sum::<f64>() * GROUPS as f64 / degrees;
        let factor = (t_quantile(degrees) * variance.sqrt() / error).exp();
        let ratio_interval =
            (is_compared && (ratio * factor).is_finite()).then_some((ratio / factor, ratio * factor));
        let verdict = match ratio_interval {
            Some((_, high)) if high < 1.0 && ratio < 1.0 - NEGLIGIBLE_CHANGE => GainVerdict::Better,
            Some((low, _)) if low > 1.0 && ratio > 1.0 + NEGLIGIBLE_CHANGE => GainVerdict::Worse,
            _ => GainVerdict::Unclear,
        };
        Some(Self {
            are_numbers,
            columns: scored.iter().map(|column| column.column.clone()).collect(),
            cells,
            error,
            baseline: mean(&|column| column.baseline),
            alone: is_compared.then_some(alone),
            ratio_interval,
            verdict: (is_compared && !by_group.is_empty() && cells >= Self::ENOUGH_CELLS).then_some(verdict),
        })
    }

    /// Whether the study's imputations are hardly better than the baseline.
    pub fn is_near_baseline(&self) -> bool {
        self.error > (1.0 - NEGLIGIBLE_CHANGE) * self.baseline
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use rand_distr::StandardNormal;

    use super::*;
    use crate::math::random::Seed;

    /// The gain in columns of numbers whose cells have these errors, with the study and alone, where the mean's is 1.
    fn gain(columns: &[Vec<(f64, f64)>]) -> Gain {
        let (mut accuracies, mut by_group) = (Vec::new(), BTreeMap::new());
        for (number, cells) in columns.iter().enumerate() {
            let errors = GroupErrors::new(
                cells.iter().enumerate().map(|(row, &(error, alone))| (row as u32, error, alone)),
            );
            let (error, alone) = (errors.error.iter().sum(), Some(errors.alone.iter().sum()));
            let (column, cells) = (number.to_string(), cells.len() as u64);
            by_group.insert(column.clone(), errors);
            accuracies.push(Accuracy { column, cells, error, baseline: 1.0, alone, coverage: Some(0.9) });
        }
        Gain::new(&accuracies, &by_group, true).unwrap()
    }

    #[test]
    fn a_wild_column_alone_does_not_decide_but_one_of_the_study_does() {
        let with =
            |odd: (f64, f64)| gain(&[vec![vec![(0.8, 0.8); 200]; 60], vec![vec![odd; 200]]].concat()).verdict;
        assert_eq!(with((1.0, 26.0)), Some(GainVerdict::Unclear));
        assert_eq!(with((26.0, 1.0)), Some(GainVerdict::Worse));
        assert_eq!(with((26.0, 26.0)), Some(GainVerdict::Unclear));
    }

    #[test]
    fn skewed_errors_seldom_give_a_false_claim_and_a_true_gain_is_found() {
        let mut random = Seed(1).stream();
        let mut claims = |spread_with_study: f64| {
            let mut study = || {
                let mut cell = || {
                    let [size, common, with, alone] =
                        [(); 4].map(|()| random.sample::<f64, _>(StandardNormal));
                    let square = |error: f64| (0.3 * (0.7 * size).exp() * error).powi(2);
                    (square(spread_with_study * (common + 0.5 * with)), square(common + 0.5 * alone))
                };
                gain(&[(); 5].map(|()| Vec::from_iter((0..60).map(|_| cell())))).verdict
            };
            (0..400).filter(|_| study() == Some(GainVerdict::Better)).count()
        };
        let (false_claims, true_claims) = (claims(1.0), claims(0.7));
        assert!(false_claims <= 20 && true_claims > 320, "{false_claims}, {true_claims}");
    }
}
