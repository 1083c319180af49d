//! The groups of rows that a regression's sums set apart, and that must not be thin.

use fixedbitset::FixedBitSet;

use super::Rule;
use crate::data::Patients;

/// Screening leaves out a few rows at a time, so a stratum this many times `min_count` never becomes thin.
const AMPLE: usize = 1000;
/// The same, in the rows of the patient who has the most.
const AMPLE_IN_PATIENTS: usize = 20;
/// Two sets are near if they differ by fewer than this many times `min_count` patients.
const NEAR: usize = 4;
/// Standardised values that are closer than this are the same.
const SAME: f64 = 1e-5;

/// Some of a site's rows, by their numbers.
pub(crate) type RowSet = FixedBitSet;

/// Groups of rows whose own sums can be worked out from a regression's, such as the rows with one label.
pub(crate) struct Strata {
    /// A group of so many rows needs no watching.
    pub(super) ample: usize,
    /// Sets that differ by fewer rows may come to differ by too few patients.
    near: usize,
    pub(super) groups: Vec<Vec<usize>>,
    /// All of the site's rows with each label that is a term, whether they are summed or not.
    pub(super) labels: Vec<RowSet>,
    /// Groups that go whole if some of their rows, which come second, are too few.
    pub(super) witnessed: Vec<[Vec<usize>; 2]>,
    /// Empty, or each row's sampling weight.
    pub(super) weights: Vec<f64>,
}

impl Strata {
    pub(super) fn new(rule: Rule, patients: &Patients) -> Self {
        let most_rows = patients.most_rows();
        let ample = AMPLE.max(AMPLE_IN_PATIENTS * most_rows) * rule.min_count();
        Self {
            ample,
            near: NEAR * most_rows * rule.min_count(),
            groups: Vec::new(),
            labels: Vec::new(),
            witnessed: Vec::new(),
            weights: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, rows: impl Iterator<Item = usize>) {
        let group: Vec<usize> = rows.take(self.ample).collect();
        if (1..self.ample).contains(&group.len()) {
            self.groups.push(group);
        }
    }

    /// Leaving out only a few witnesses, such as the events, would bias a regression. So the whole `group` goes with them.
    pub(crate) fn add_witnessed(&mut self, group: &[usize], is_witness: impl Fn(usize) -> bool) {
        let witnesses = Vec::from_iter(group.iter().copied().filter(|&row| is_witness(row)).take(self.ample));
        if (1..self.ample).contains(&witnesses.len()) {
            self.groups.push(witnesses.clone());
            self.witnessed.push([group.to_vec(), witnesses]);
        }
    }

    /// Where two of the `groups` of `rows` are nearly the same, or nearly each other's rest, the rows in which they are not.
    pub(crate) fn add_disagreements(&mut self, groups: &[Vec<usize>], rows: &RowSet) {
        let (all, near) = (rows.count_ones(..), self.near);
        for (nth, one) in groups.iter().enumerate() {
            let is_near = |other: &&Vec<usize>| {
                one.len().abs_diff(other.len()).min((one.len() + other.len()).abs_diff(all)) < near
            };
            for other in groups[..nth].iter().filter(is_near) {
                let mut apart = RowSet::with_capacity(rows.len());
                one.iter().chain(other).for_each(|&row| apart.toggle(row));
                [rows ^ &apart, apart]
                    .iter()
                    .filter(|own| own.count_ones(..) < near)
                    .for_each(|own| self.add(own.ones()));
            }
        }
    }

    pub(crate) fn weigh(&mut self, weights: Vec<f64>) {
        self.weights = weights;
    }

    /// Two regressions with this label for a term must not differ by a few of its `rows`.
    pub(crate) fn add_label(&mut self, rows: RowSet) {
        self.labels.push(rows);
    }

    /// Where most of `rows` hold one value, those that do not.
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
