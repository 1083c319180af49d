//! The groups of rows that a regression's sums set apart, and that must not be thin.

use fixedbitset::FixedBitSet;

use super::DisclosureRule;
use crate::data::Patients;

/// Screening leaves out a few rows at a time, so a stratum this many times `min_count` never becomes thin.
const AMPLE: usize = 1000;
/// Nor does a stratum with this many times `min_count` times the rows of the patient who has the most. A
/// stratum must pass both sizes to be ample.
const AMPLE_IN_PATIENTS: usize = 20;
/// Two sets are near if they differ by fewer than this many times `min_count` patients.
const NEAR: usize = 4;
/// Standardised values that are closer than this are the same.
const SAME: f64 = 1e-5;

/// Some of a site's rows, by their numbers.
pub(crate) type RowSet = FixedBitSet;

/// Groups of rows whose own sums can be worked out from a regression's, such as the rows of one category.
pub(crate) struct Strata {
    /// A group of this many rows is never thin, and so is not recorded.
    pub(super) ample: usize,
    /// Sets that differ by fewer rows than this may come to differ by too few patients.
    near: usize,
    pub(super) groups: Vec<Vec<usize>>,
    /// For each category that is a term, all of the site's rows in it, whether they are summed or not.
    pub(super) categories: Vec<RowSet>,
    /// Pairs of a group and its witnesses. The whole group is left out if its witnesses are too few.
    pub(super) witnessed: Vec<[Vec<usize>; 2]>,
    /// Each row's sampling weight. It is empty if the rows are not weighted.
    pub(super) weights: Vec<f64>,
}

impl Strata {
    pub(super) fn new(rule: DisclosureRule, patients: &Patients) -> Self {
        let most_rows = patients.most_rows();
        let ample = AMPLE.max(AMPLE_IN_PATIENTS * most_rows) * rule.min_count();
        Self {
            ample,
            near: NEAR * most_rows * rule.min_count(),
            groups: Vec::new(),
            categories: Vec::new(),
            witnessed: Vec::new(),
            weights: Vec::new(),
        }
    }

    /// Adds a stratum, unless it is empty or ample.
    pub(crate) fn add(&mut self, rows: impl Iterator<Item = usize>) {
        let group: Vec<usize> = rows.take(self.ample).collect();
        if (1..self.ample).contains(&group.len()) {
            self.groups.push(group);
        }
    }

    /// Adds a `group` with its witnesses, such as its events. Leaving out only a few witnesses would bias a
    /// regression, so the whole group goes with them.
    pub(crate) fn add_witnessed(&mut self, group: &[usize], is_witness: impl Fn(usize) -> bool) {
        let witnesses = Vec::from_iter(group.iter().copied().filter(|&row| is_witness(row)).take(self.ample));
        if (1..self.ample).contains(&witnesses.len()) {
            self.groups.push(witnesses.clone());
            self.witnessed.push([group.to_vec(), witnesses]);
        }
    }

    /// For each two `groups` of `rows` that are nearly equal or nearly complementary, adds the rows that keep
    /// them from being exactly so.
    pub(crate) fn add_disagreements(&mut self, groups: &[Vec<usize>], rows: &RowSet) {
        let (row_count, near) = (rows.count_ones(..), self.near);
        for (nth, one) in groups.iter().enumerate() {
            let is_near = |other: &&Vec<usize>| {
                one.len().abs_diff(other.len()).min((one.len() + other.len()).abs_diff(row_count)) < near
            };
            for other in groups[..nth].iter().filter(is_near) {
                let mut apart = RowSet::with_capacity(rows.len());
                one.iter().chain(other).for_each(|&row| apart.toggle(row));
                [rows ^ &apart, apart]
                    .iter()
                    .filter(|exceptions| exceptions.count_ones(..) < near)
                    .for_each(|exceptions| self.add(exceptions.ones()));
            }
        }
    }

    /// Sets each row's sampling weight.
    pub(crate) fn weigh(&mut self, weights: Vec<f64>) {
        self.weights = weights;
    }

    /// Adds the `rows` of a category. Two regressions that have it as a term must not differ by a few of
    /// them.
    pub(crate) fn add_category(&mut self, rows: RowSet) {
        self.categories.push(rows);
    }

    /// If most of `rows` hold one value, adds those that do not as a stratum.
    pub(crate) fn add_exceptions(&mut self, rows: &RowSet, value: impl Fn(usize) -> f64) {
        // Boyer and Moore's majority vote.
        let (usual, _) = rows.ones().map(&value).fold((0.0, 0), |(usual, lead), value| match lead {
            0 => (value, 1),
            _ if (value - usual).abs() < SAME => (usual, lead + 1),
            _ => (usual, lead - 1),
        });
        let exceptions = || rows.ones().filter(|&row| (value(row) - usual).abs() >= SAME);
        if 2 * exceptions().take(self.ample).count() < rows.count_ones(..) {
            self.add(exceptions());
        }
    }
}
