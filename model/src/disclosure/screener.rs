//! Choosing the rows of a regression, so that neither its cross-products nor their difference from another
//! sum show a few patients.

use rand::seq::IteratorRandom;

use super::{DOMINANT_SHARE, DisclosureRule, RowSet, Strata, Support, dominant_rows};
use crate::data::Patients;
use crate::math::random::Seed;

/// Rows whose cross-products may be sent. Only a [`RowScreener`] makes one.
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

/// Chooses the rows of each of a stage's regressions, and remembers the sets of rows that were summed so far.
pub(crate) struct RowScreener<'a> {
    rule: DisclosureRule,
    /// The seed must be secret, because it chooses the rows that hide a difference.
    seed: Seed,
    /// How many times a bootstrap sample holds each row.
    copies: Option<&'a [u32]>,
    patients: Patients,
    /// Each set of rows that was summed, with the rows of each category that was a term.
    summed: Vec<(RowSet, Vec<RowSet>)>,
}

impl<'a> RowScreener<'a> {
    pub(crate) fn new(rule: DisclosureRule, seed: Seed, copies: Option<&'a [u32]>) -> Self {
        Self { rule, seed, copies, patients: Patients::default(), summed: Vec::new() }
    }

    /// Makes the screener count patients, where it would otherwise count rows.
    pub(crate) fn of_patients(self, patients: Patients) -> Self {
        Self { patients, ..self }
    }

    /// Empty strata, to be filled for [`Self::admit`].
    pub(crate) fn strata(&self) -> Strata {
        Strata::new(self.rule, &self.patients)
    }

    pub(crate) fn rule(&self) -> DisclosureRule {
        self.rule
    }

    pub(crate) fn weight(&self, row: usize) -> f64 {
        self.copies.map_or(1.0, |copies| copies[row].into())
    }

    fn weight_among(&self, strata: &Strata, row: usize) -> f64 {
        self.weight(row) * strata.weights.get(row).unwrap_or(&1.0)
    }

    /// Leaves out of `rows` the thin strata and the patients who dominate; and then others at random, until
    /// it is either the same as each set that was summed before or differs from it by enough patients.
    ///
    /// `also_summed` are further sets over which some of the same values were summed. `write_values` writes
    /// a row's `width` values.
    pub(crate) fn admit(
        &mut self,
        mut rows: RowSet,
        strata: &Strata,
        also_summed: &[&RowSet],
        width: usize,
        write_values: impl Fn(usize, &mut [f64]),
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
                        write_values(row, cells);
                        self.weight_among(strata, row)
                    },
                );
            }
            if unfit.is_empty()
                && let Some((near, apart)) = self.nearest(&rows, strata, also_summed)
            {
                let shared = self.patients.among(rows.intersection(&near));
                let chosen = shared.into_iter().sample(&mut random, self.rule.min_count() - apart);
                let their_rows = chosen.into_iter().flat_map(|patient| self.patients.rows_of(patient));
                unfit = their_rows.map(|row| row as usize).collect();
            }
            if unfit.is_empty() {
                break;
            }
            unfit.into_iter().for_each(|row| rows.remove(row));
        }
        self.summed.push((rows.clone(), strata.categories.clone()));
        Screened { rows, patients: self.patients.clone() }
    }

    fn in_thin_strata(&self, rows: &RowSet, strata: &Strata) -> Vec<usize> {
        let whole: Vec<usize> = rows.ones().take(strata.ample).collect();
        let members =
            |group: &Vec<usize>| Vec::from_iter(group.iter().copied().filter(|&row| rows.contains(row)));
        let unfit = |mut members: Vec<usize>| {
            let weights =
                self.patients.totals(members.iter().map(|&row| (row, self.weight_among(strata, row))));
            if !self.rule.forbids(weights.iter().map(|&(_, weight)| weight).collect::<Support>()) {
                return Vec::new();
            }
            // One long stay or heavy weight can make many patients count as few, and it is enough to leave
            // that out.
            let heaviest = weights.iter().max_by(|a, b| a.1.total_cmp(&b.1));
            if let Some(&(patient, _)) =
                heaviest.filter(|_| self.patients.are_known() || !strata.weights.is_empty())
            {
                members.retain(|&row| self.patients.of(row as u32) == patient);
            }
            members
        };
        let is_thin = |witnesses| self.rule.is_thin(self.patients.among(members(witnesses)).len() as f64);
        if let Some([group, _]) = strata.witnessed.iter().find(|[_, witnesses]| is_thin(witnesses)) {
            return members(group);
        }
        strata.groups.iter().map(members).chain([whole]).flat_map(unfit).collect()
    }

    /// Finds an earlier set, or its rows of one category, from which `rows` differ by too few patients.
    /// Returns it with the number of those patients.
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
        let parts = self.summed.iter().flat_map(|(set, categories)| {
            let shared = categories.iter().filter(|category| strata.categories.contains(category));
            shared.map(move |category| (set & category, patients(&(set ^ rows) & category)))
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
        let mut screener = RowScreener::new(DisclosureRule::new(5), Seed(1), None);
        let mut strata = screener.strata();
        strata.add(0..5);
        for rows in [0..60, 0..60, 0..55] {
            assert_eq!(*screener.admit(set(rows.clone()), &strata, &[], 0, |_, _| ()).rows(), set(rows));
        }
    }

    #[test]
    fn strata_and_differences_are_counted_in_patients() {
        let owners = (0..60).map(|row| row / 4).collect();
        let patients = crate::data::Rows::new(1, vec![0.0; 60]).of_patients(owners, Vec::new()).patients;
        let mut screener =
            RowScreener::new(DisclosureRule::new(5), Seed(1), None).of_patients(patients.clone());
        let mut strata = screener.strata();
        strata.add(0..8);
        let admitted = screener.admit(set(0..60), &strata, &[&set(0..60)], 0, |_, _| ()).rows;
        assert!(admitted.is_disjoint(&set(0..8)));
        assert_eq!((patients.among(admitted.ones()).len(), admitted.count_ones(..)), (10, 40));
    }

    #[test]
    fn the_few_rows_in_which_two_categories_disagree_are_left_out() {
        for other in [0..28, 28..60] {
            let mut screener = RowScreener::new(DisclosureRule::new(5), Seed(1), None);
            let mut strata = screener.strata();
            strata.add_disagreements(&[(0..30).collect(), other.collect()], &set(0..60));
            assert_eq!(
                screener.admit(set(0..60), &strata, &[], 0, |_, _| ()).rows,
                set((0..28).chain(30..60))
            );
        }
    }

    #[test]
    fn one_long_stay_costs_only_its_own_rows() {
        let owners = (0..60).map(|row| row.max(39)).collect();
        let patients = crate::data::Rows::new(1, vec![0.0; 60]).of_patients(owners, Vec::new()).patients;
        let mut screener = RowScreener::new(DisclosureRule::new(5), Seed(1), None).of_patients(patients);
        assert_eq!(screener.admit(set(0..60), &screener.strata(), &[], 0, |_, _| ()).rows, set(40..60));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn no_stratum_and_no_difference_is_thin(
            lacking in prop::collection::vec(prop::collection::vec(0..60usize, 0..7), 1..5),
            groups in prop::collection::vec(prop::collection::btree_set(0..60usize, 1..9), 0..4),
        ) {
            let (rule, whole) = (DisclosureRule::new(5), set(0..60));
            let (mut screener, mut sets) = (RowScreener::new(rule, Seed(1), None), vec![whole.clone()]);
            let mut strata = screener.strata();
            groups.iter().for_each(|group| strata.add(group.iter().copied()));
            for lacking in lacking {
                let rows = set((0..60).filter(|row| !lacking.contains(row)));
                let admitted = screener.admit(rows.clone(), &strata, &[&whole], 0, |_, _| ()).rows;
                let in_groups = groups.iter().map(|group| group.iter().filter(|&&row| admitted.contains(row)).count());
                let apart = sets.iter().map(|earlier| earlier.symmetric_difference_count(&admitted));
                prop_assert!(admitted.is_subset(&rows) && in_groups.chain(apart).all(|count| count == 0 || count >= 5));
                sets.push(admitted);
            }
        }
    }
}
