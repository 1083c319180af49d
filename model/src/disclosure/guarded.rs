//! The parts that an answer can be made of, each with its own way of keeping to the rule.

use std::ops::Deref;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::weights::factor;
use super::{DOMINANT_SHARE, Disclosable, DisclosureRule, Support, disclosable};
use crate::math::random::Random;
use crate::sums::{Sum, sum};

/// Implements [`Sum`] for a type whose numbers are all in one field.
macro_rules! visit_only {
    ($field:tt) => {
        fn visit(&self, visitor: &mut impl FnMut(&[f64])) {
            self.$field.visit(visitor);
        }

        fn visit_mut(&mut self, visitor: &mut impl FnMut(&mut [f64])) {
            self.$field.visit_mut(visitor);
        }
    };
}

sum! {
    /// A plain count of rows or recorded cells, which shows no value, and which the rule exempts.
    #[derive(Copy, Default)]
    pub(crate) struct Count {
        count: f64,
    }
}

impl Count {
    pub(crate) fn of(count: usize) -> Self {
        Self { count: count as f64 }
    }

    #[inline]
    pub(crate) fn add_one(&mut self) {
        self.count += 1.0;
    }

    pub(crate) fn get(self) -> f64 {
        self.count
    }
}

impl Disclosable for Count {
    fn withhold(&mut self, _: DisclosureRule) {}
}

disclosable! {
    /// A flag that is raised in the total if any site raises it.
    #[derive(Default)]
    pub(crate) struct Flag {
        sites: Count,
    }
}

impl Flag {
    pub(crate) fn raised_if(is_raised: bool) -> Self {
        Self { sites: Count::of(is_raised.into()) }
    }

    pub(crate) fn raise(&mut self) {
        *self = Self::raised_if(true);
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.sites.get() >= 0.5
    }
}

/// The mean of the secret weights of so many `patients`, each of whom has the same leverage in their count.
fn mean_weight(patients: f64, random: &mut Random) -> f64 {
    if patients > 0.0 { factor(random.sample(StandardNormal), (patients * patients).recip()) } else { 1.0 }
}

/// Sums over patients who all bring the same value, such as a category's count. They leave with the mean of those patients' weights.
#[derive(Clone, Default)]
pub(crate) struct Blurred<T> {
    total: T,
    patients: f64,
}

impl<T> Blurred<T> {
    pub(crate) fn of(total: T, patients: usize) -> Self {
        Self { total, patients: patients as f64 }
    }
}

impl Blurred<f64> {
    /// Adds a patient who counts so many `times`.
    #[inline]
    pub(crate) fn add_patient(&mut self, times: f64) {
        self.total += times;
        self.patients += 1.0;
    }
}

impl<T> Deref for Blurred<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.total
    }
}

impl<T: Sum> Sum for Blurred<T> {
    visit_only!(total);

    fn add(&mut self, other: &Self) {
        self.total.add(&other.total);
        self.patients += other.patients;
    }
}

impl<T: Sum> Disclosable for Blurred<T> {
    fn withhold(&mut self, _: DisclosureRule) {}

    fn blur(&mut self, random: &mut Random) {
        self.total.scale(mean_weight(self.patients, random));
    }
}

/// Sums of values over one set of patients, with their secret weights. They are sent whole or as zeros, so a mean keeps its count and a
/// covariance stays one.
#[derive(Clone, Default)]
pub(crate) struct Guarded<T> {
    total: T,
    support: Support,
    /// The total of the sizes of all patients' parts.
    sizes: f64,
    /// The largest of those sizes, with its part.
    largest: Option<(f64, T)>,
}

impl<T: Sum> Guarded<T> {
    pub(crate) fn empty(zero: T) -> Self {
        Self::resting_on(zero, Support::default())
    }

    /// Guards a finished `total`, in which no patient's values stand out.
    pub(crate) fn resting_on(total: T, support: Support) -> Self {
        Self { total, support, sizes: 0.0, largest: None }
    }

    /// Adds all that one patient brings. `size` is that of their values, squared; if it dominates, their
    /// part is scaled down until it does not.
    pub(crate) fn add_patient(&mut self, part: &T, weight: f64, size: f64) {
        self.total.add(part);
        self.support.add_patient(weight);
        self.sizes += size;
        self.note_if_largest(size, part);
    }

    /// Adds counts that belong to a patient's part. They are never scaled, because a fraction would show by
    /// how much.
    pub(crate) fn add_counts(&mut self, counts: &T) {
        self.total.add(counts);
    }

    fn note_if_largest(&mut self, size: f64, part: &T) {
        if size > self.largest.as_ref().map_or(0.0, |largest| largest.0) {
            self.largest = Some((size, part.clone()));
        }
    }
}

impl<T> Deref for Guarded<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.total
    }
}

impl<T: Sum> Sum for Guarded<T> {
    visit_only!(total);

    fn add(&mut self, other: &Self) {
        self.total.add(&other.total);
        self.support.add(&other.support);
        self.sizes += other.sizes;
        other.largest.iter().for_each(|(size, part)| self.note_if_largest(*size, part));
    }
}

impl<T: Sum> Disclosable for Guarded<T> {
    fn withhold(&mut self, rule: DisclosureRule) {
        if rule.is_off() {
            return;
        }
        if rule.forbids(self.support) || self.support.weight() == 0.0 {
            self.total.clear();
            (self.support, self.sizes, self.largest) = Default::default();
        } else if let Some((size, mut part)) =
            self.largest.take().filter(|(size, _)| *size > DOMINANT_SHARE * self.sizes)
        {
            let allowed = (self.sizes - size).max(0.0) * DOMINANT_SHARE / (1.0 - DOMINANT_SHARE);
            part.scale(allowed / size - 1.0);
            self.total.add(&part);
        }
    }
}

/// Sums whose patients a headcount and secret weights hide. A site withholds nothing of them by itself.
#[derive(Clone)]
pub(crate) struct Covered<T>(pub(super) T);

impl<T: Sum> Covered<T> {
    /// Sums of this shape, all zero.
    pub(crate) fn empty(mut shape: T) -> Self {
        shape.clear();
        Self(shape)
    }
}

impl<T> Deref for Covered<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Sum> Sum for Covered<T> {
    visit_only!(0);

    fn add(&mut self, other: &Self) {
        self.0.add(&other.0);
    }
}

impl<T: Sum> Disclosable for Covered<T> {
    fn withhold(&mut self, _: DisclosureRule) {}
}

/// Parts of a whole that is sent too. A thin one joins the largest, because as zeros it would show by
/// subtraction.
#[derive(Clone)]
pub(crate) struct Partition<T> {
    pub(crate) cells: Vec<Guarded<T>>,
}

impl<T: Sum + Default> Partition<T> {
    pub(crate) fn empty(cells: usize) -> Self {
        Self { cells: vec![Guarded::default(); cells] }
    }
}

impl<T: Sum> Sum for Partition<T> {
    visit_only!(cells);

    fn add(&mut self, other: &Self) {
        self.cells.add(&other.cells);
    }
}

impl<T: Sum + Default> Disclosable for Partition<T> {
    fn withhold(&mut self, rule: DisclosureRule) {
        let weight = |cell: usize| self.cells[cell].support.weight();
        let Some(largest) = (0..self.cells.len()).max_by(|&a, &b| weight(a).total_cmp(&weight(b))) else {
            return;
        };
        for cell in (0..self.cells.len()).filter(|&cell| cell != largest) {
            if rule.forbids(self.cells[cell].support) {
                let thin = std::mem::take(&mut self.cells[cell]);
                self.cells[largest].add(&thin);
            }
        }
        self.cells.withhold(rule);
    }
}

sum! {
    /// How many patients' values fall in each of some ordered bins.
    #[derive(Default)]
    pub(crate) struct Binned {
        counts: Vec<f64>,
    }
}

impl Binned {
    pub(crate) fn empty(bins: usize) -> Self {
        Self { counts: vec![0.0; bins] }
    }

    #[inline]
    pub(crate) fn add_to(&mut self, bin: usize) {
        self.counts[bin] += 1.0;
    }

    pub(crate) fn counts(&self) -> &[f64] {
        &self.counts
    }
}

impl Disclosable for Binned {
    /// Neighbouring bins are joined until they hold enough, and counted at their median.
    fn withhold(&mut self, rule: DisclosureRule) {
        let (mut first, mut group, mut left) = (0, 0.0, self.counts.iter().sum::<f64>());
        for last in 0..self.counts.len() {
            (group, left) = (group + self.counts[last], left - self.counts[last]);
            if group > 0.0 && !rule.is_thin(group) && !rule.is_thin(left) {
                let mut below = 0.0;
                let passes_half = |&bin: &usize| {
                    below += self.counts[bin];
                    2.0 * below >= group
                };
                let median = (first..=last).find(passes_half).unwrap_or(last);
                self.counts[first..=last].fill(0.0);
                self.counts[median] = group;
                (first, group) = (last + 1, 0.0);
            }
        }
        self.counts[first..].fill(0.0);
    }

    fn blur(&mut self, random: &mut Random) {
        self.counts.iter_mut().for_each(|count| *count *= mean_weight(*count, random));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sent(sum: impl Disclosable) -> Vec<f64> {
        DisclosureRule::new(5).release(sum, Default::default()).into()
    }

    /// The count and the sum of squares of `values`, each of which is one patient's.
    fn guarded(values: &[f64]) -> Guarded<[f64; 2]> {
        let mut sum = Guarded::empty([0.0; 2]);
        for value in values {
            sum.add_counts(&[1.0, 0.0]);
            sum.add_patient(&[0.0, value * value], 1.0, value * value);
        }
        sum
    }

    #[test]
    fn a_thin_sum_is_withheld_with_its_count_and_a_dominating_patient_is_scaled_down() {
        assert_eq!(sent(guarded(&[1.0; 4])), [0.0, 0.0]);
        assert_eq!(sent(guarded(&[1.0, 1.0, 1.0, 1.0, 2.0])), [5.0, 8.0]);
        let mut parts = guarded(&[1.0, 1.0]);
        parts.add(&guarded(&[1.0, 100.0, 1.0]));
        let clipped = sent(parts);
        assert!((clipped[1] - 12.0).abs() < 1e-9 && clipped[0] == 5.0, "{clipped:?}");
    }

    #[test]
    fn a_flag_is_raised_if_any_site_raises_it() {
        assert!(Flag::default().read(&[1.0]).is_raised() && !Flag::default().is_raised());
    }

    #[test]
    fn a_thin_cell_joins_the_largest() {
        let cells = vec![guarded(&[1.0; 5]), guarded(&[2.0]), guarded(&[1.0; 6])];
        assert_eq!(sent(Partition { cells }), [5.0, 5.0, 0.0, 0.0, 7.0, 10.0]);
    }

    #[test]
    fn a_histogram_hides_its_extremes() {
        let counts = vec![1.0, 0.0, 9.0, 7.0, 2.0, 2.0, 1.0, 0.0, 1.0];
        assert_eq!(sent(Binned { counts }), [0.0, 0.0, 10.0, 7.0, 0.0, 6.0, 0.0, 0.0, 0.0]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn no_bin_is_thin_and_no_value_is_lost(counts in prop::collection::vec(0..8u8, 0..12)) {
            let counts: Vec<f64> = counts.into_iter().map(f64::from).collect();
            let (total, found): (f64, _) = (counts.iter().sum(), sent(Binned { counts }));
            prop_assert!(found.iter().all(|&count| count == 0.0 || count >= 5.0));
            prop_assert_eq!(found.iter().sum::<f64>(), if total < 5.0 { 0.0 } else { total });
        }
    }
}
