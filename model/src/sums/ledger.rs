//! Choosing the rows of a regression, so that neither its cross-products nor their difference from another
//! sum show a few patients.

use fixedbitset::FixedBitSet;
use rand::seq::IteratorRandom;

use super::{DOMINANT_SHARE, Rule, Support, dominant_rows};
use crate::data::Patients;
use crate::math::random::Seed;

/// Screening leaves out a few rows at a time, so a stratum this many times `min_count` never becomes thin.
const AMPLE: usize = 1000;
/// The same, in the rows of the patient who has the most.
const AMPLE_IN_PATIENTS: usize = 20;
/// In units of `min_count` patients.
const NEAR: usize = 4;
/// Standardised values that are closer than this are the same.
const SAME: f64 = 1e-5;

/// Some of a site's rows, by their numbers.
pub(crate) type RowSet = FixedBitSet;

/// Groups of rows whose own sums can be worked out from a regression's, such as the rows with one label.
pub(crate) struct Strata {
    ample: usize,
    /// Sets that differ by fewer rows may come to differ by too few patients.
    near: usize,
    groups: Vec<Vec<usize>>,
    /// All of the site's rows with each label that is a term, whether they are summed or not.
    labels: Vec<RowSet>,
    /// Groups that go whole if some of their rows, which come second, are too few.
    witnessed: Vec<[Vec<usize>; 2]>,
    /// Empty, or each row's sampling weight.
    weights: Vec<f64>,
}

impl Strata {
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

/// Rows whose cross-products may be sent. Only a [`Ledger`] makes one.
#[derive(Clone)]
pub(crate) struct Screened {
    rows: RowSet,
    pub(super) patients: Patients,
}

impl Screened {
    pub(crate) fn rows(&self) -> &RowSet {
        &self.rows
    }
}

/// The sets of rows that a stage has summed so far.
pub(crate) struct Ledger<'a> {
    rule: Rule,
    /// Must be secret: it chooses the rows that hide a difference.
    seed: Seed,
    /// How many times a bootstrap sample holds each row.
    copies: Option<&'a [u32]>,
    patients: Patients,
    /// Each with its labels.
    summed: Vec<(RowSet, Vec<RowSet>)>,
}

impl<'a> Ledger<'a> {
    pub(crate) fn new(rule: Rule, seed: Seed, copies: Option<&'a [u32]>) -> Self {
        Self { rule, seed, copies, patients: Patients::default(), summed: Vec::new() }
    }

    /// Makes it count patients, where it would count rows.
    pub(crate) fn of_patients(self, patients: Patients) -> Self {
        Self { patients, ..self }
    }

    /// Without any yet.
    pub(crate) fn strata(&self) -> Strata {
        let ample = AMPLE.max(AMPLE_IN_PATIENTS * self.patients.most_rows()) * self.rule.min_count();
        Strata {
            ample,
            near: NEAR * self.patients.most_rows() * self.rule.min_count(),
            groups: Vec::new(),
            labels: Vec::new(),
            witnessed: Vec::new(),
            weights: Vec::new(),
        }
    }

    pub(crate) fn rule(&self) -> Rule {
        self.rule
    }

    pub(crate) fn weight(&self, row: usize) -> f64 {
        self.copies.map_or(1.0, |copies| copies[row].into())
    }

    fn weight_among(&self, strata: &Strata, row: usize) -> f64 {
        self.weight(row) * strata.weights.get(row).unwrap_or(&1.0)
    }

    /// Leaves out of `rows` the thin strata and the patients who dominate; and then others at random, until it is
    /// either the same as each set that was summed before or differs from it by enough patients.
    ///
    /// `also_summed` are further sets over which some of the same values were summed. `point` writes a row's
    /// `width` values.
    pub(crate) fn admit(
        &mut self,
        mut rows: RowSet,
        strata: &Strata,
        also_summed: &[&RowSet],
        width: usize,
        point: impl Fn(usize, &mut [f64]),
    ) -> Screened {
        let mut random = self.seed.at(self.summed.len() as u64).stream();
        while !self.rule.is_off() {
            let mut unfit = self.in_thin_strata(&rows, strata);
            if unfit.is_empty() {
                unfit = dominant_rows(
                    self.rule,
                    (&Vec::from_iter(rows.ones()), &self.patients),
                    width,
                    DOMINANT_SHARE,
                    |row, cells| {
                        point(row, cells);
                        self.weight_among(strata, row)
                    },
                );
            }
            if unfit.is_empty()
                && let Some((near, apart)) = self.nearest(&rows, strata, also_summed)
            {
                let shared = self.patients.among(rows.intersection(&near));
                let chosen = shared.into_iter().sample(&mut random, self.rule.min_count() - apart);
                unfit = chosen
                    .into_iter()
                    .flat_map(|own| self.patients.rows_of(own))
                    .map(|row| row as usize)
                    .collect();
            }
            if unfit.is_empty() {
                break;
            }
            unfit.into_iter().for_each(|row| rows.remove(row));
        }
        self.summed.push((rows.clone(), strata.labels.clone()));
        Screened { rows, patients: self.patients.clone() }
    }

    fn in_thin_strata(&self, rows: &RowSet, strata: &Strata) -> Vec<usize> {
        let all: Vec<usize> = rows.ones().take(strata.ample).collect();
        let members =
            |group: &Vec<usize>| Vec::from_iter(group.iter().copied().filter(|&row| rows.contains(row)));
        let unfit = |mut members: Vec<usize>| {
            let weights =
                self.patients.totals(members.iter().map(|&row| (row, self.weight_among(strata, row))));
            if !self.rule.forbids(weights.iter().map(|own| own.1).collect::<Support>()) {
                return Vec::new();
            }
            // One long stay or heavy weight can make many patients count as few, and it is enough to leave that out.
            let heaviest = weights.iter().max_by(|a, b| a.1.total_cmp(&b.1));
            if let Some(&(patient, _)) =
                heaviest.filter(|_| self.patients.are_known() || !strata.weights.is_empty())
            {
                members.retain(|&row| self.patients.of(row as u32) == patient);
            }
            members
        };
        let is_thin = |witnesses| self.rule.is_thin(self.patients.among(members(witnesses)).len() as f64);
        if let Some([group, _]) = strata.witnessed.iter().find(|own| is_thin(&own[1])) {
            return members(group);
        }
        strata.groups.iter().map(members).chain([all]).flat_map(unfit).collect()
    }

    /// An earlier set, or its rows of one label, from which `rows` differ by too few patients; and by how many.
    fn nearest(&self, rows: &RowSet, strata: &Strata, also_summed: &[&RowSet]) -> Option<(RowSet, usize)> {
        let wholes = also_summed.iter().copied().chain(self.summed.iter().map(|(set, _)| set));
        let patients = |rows: RowSet| {
            if self.patients.are_known() {
                self.patients.among(rows.ones()).len()
            } else {
                rows.count_ones(..)
            }
        };
        let wholes = wholes.map(|set| (set.clone(), patients(set ^ rows)));
        let parts = self.summed.iter().flat_map(|(set, labels)| {
            let shared = labels.iter().filter(|label| strata.labels.contains(label));
            shared.map(move |label| (set & label, patients(&(set ^ rows) & label)))
        });
        wholes.chain(parts).find(|(set, apart)| self.rule.is_thin(*apart as f64) && !set.is_disjoint(rows))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn set(rows: impl IntoIterator<Item = usize>) -> RowSet {
        let mut set = RowSet::with_capacity(60);
        set.extend(rows);
        set
    }

    #[test]
    fn nothing_is_left_out_without_need() {
        let mut ledger = Ledger::new(Rule::new(5), Seed(1), None);
        let mut strata = ledger.strata();
        strata.add(0..5);
        for rows in [0..60, 0..60, 0..55] {
            assert_eq!(*ledger.admit(set(rows.clone()), &strata, &[], 0, |_, _| ()).rows(), set(rows));
        }
    }

    #[test]
    fn strata_and_differences_are_counted_in_patients() {
        let owners = (0..60).map(|row| row / 4).collect();
        let patients = crate::data::Rows::new(1, vec![0.0; 60]).of_patients(owners, Vec::new()).patients;
        let mut ledger = Ledger::new(Rule::new(5), Seed(1), None).of_patients(patients.clone());
        let mut strata = ledger.strata();
        strata.add(0..8);
        let admitted = ledger.admit(set(0..60), &strata, &[&set(0..60)], 0, |_, _| ()).rows;
        assert!(admitted.is_disjoint(&set(0..8)));
        assert_eq!((patients.among(admitted.ones()).len(), admitted.count_ones(..)), (10, 40));
    }

    #[test]
    fn the_few_rows_in_which_two_labels_disagree_are_left_out() {
        for other in [0..28, 28..60] {
            let mut ledger = Ledger::new(Rule::new(5), Seed(1), None);
            let mut strata = ledger.strata();
            strata.add_disagreements(&[(0..30).collect(), other.collect()], &set(0..60));
            assert_eq!(ledger.admit(set(0..60), &strata, &[], 0, |_, _| ()).rows, set((0..28).chain(30..60)));
        }
    }

    #[test]
    fn one_long_stay_costs_only_its_own_rows() {
        let owners = (0..60).map(|row| row.max(39)).collect();
        let patients = crate::data::Rows::new(1, vec![0.0; 60]).of_patients(owners, Vec::new()).patients;
        let mut ledger = Ledger::new(Rule::new(5), Seed(1), None).of_patients(patients);
        assert_eq!(ledger.admit(set(0..60), &ledger.strata(), &[], 0, |_, _| ()).rows, set(40..60));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn no_stratum_and_no_difference_is_thin(
            lacking in prop::collection::vec(prop::collection::vec(0..60usize, 0..7), 1..5),
            groups in prop::collection::vec(prop::collection::btree_set(0..60usize, 1..9), 0..4),
        ) {
            let (rule, all) = (Rule::new(5), set(0..60));
            let (mut ledger, mut sets) = (Ledger::new(rule, Seed(1), None), vec![all.clone()]);
            let mut strata = ledger.strata();
            groups.iter().for_each(|group| strata.add(group.iter().copied()));
            for lacking in lacking {
                let rows = set((0..60).filter(|row| !lacking.contains(row)));
                let admitted = ledger.admit(rows.clone(), &strata, &[&all], 0, |_, _| ()).rows;
                let in_groups = groups.iter().map(|group| group.iter().filter(|&&row| admitted.contains(row)).count());
                let apart = sets.iter().map(|earlier| earlier.symmetric_difference_count(&admitted));
                prop_assert!(admitted.is_subset(&rows) && in_groups.chain(apart).all(|count| count == 0 || count >= 5));
                sets.push(admitted);
            }
        }
    }
}
