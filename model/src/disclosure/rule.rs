//! The disclosure rule: nobody sees a sum of patients' values that rests on fewer than `min_count` patients, or that one patient
//! dominates.
//!
//! An answer is a [`Released`], which only [`DisclosureRule::release`] makes, and only of a [`Disclosable`]
//! sum. A bare number is not one, so every part of an answer says what stands behind it.

use serde::Serialize;
use typed_index_collections::TiVec;

use super::SecretWeights;
use crate::math::random::Random;
use crate::sums::{Sum, sum};

/// A patient dominates a sum by holding more than this share of its squares.
pub(crate) const DOMINANT_SHARE: f64 = 2.0 / 3.0;
/// A difference of less than this many patients is a rounding error.
const ROUNDING: f64 = 1e-7;

/// The disclosure rule, with the fewest patients that may stand behind a sum.
#[derive(Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct DisclosureRule {
    min_count: u64,
    is_exact: bool,
    is_masked: bool,
}

/// A sum that knows what to hold back.
pub(crate) trait Disclosable: Sum {
    fn withhold(&mut self, rule: DisclosureRule);

    /// Gives secret weights to the counts in it that show patients' values. Sums of values have theirs already.
    fn blur(&mut self, _: &mut Random) {}
}

/// Implements [`Disclosable`] for a sequence of disclosable sums.
macro_rules! sequence {
    ([$($parameters:tt)*] $sequence:ty) => {
        impl<T: Disclosable, $($parameters)*> Disclosable for $sequence {
            fn withhold(&mut self, rule: DisclosureRule) {
                self.iter_mut().for_each(|part| part.withhold(rule));
            }

            fn blur(&mut self, random: &mut Random) {
                self.iter_mut().for_each(|part| part.blur(random));
            }
        }
    };
}
sequence!([] Vec<T>);
sequence!([] Option<T>);
sequence!([const N: usize] [T; N]);
sequence!([Index] TiVec<Index, T>);

/// What a round of training changes. The rule does not cover it, and no other stage may use this type.
#[derive(Clone)]
pub(crate) struct Gradient<T>(pub(crate) T);

impl<T: Sum> Sum for Gradient<T> {
    fn visit(&self, visitor: &mut impl FnMut(&[f64])) {
        self.0.visit(visitor);
    }

    fn visit_mut(&mut self, visitor: &mut impl FnMut(&mut [f64])) {
        self.0.visit_mut(visitor);
    }

    fn add(&mut self, other: &Self) {
        self.0.add(&other.0);
    }
}

impl<T: Sum> Disclosable for Gradient<T> {
    fn withhold(&mut self, _: DisclosureRule) {}
}

/// Numbers that may leave the site.
pub(crate) struct Released(Vec<f64>);

impl Released {
    /// Appends changes of weights, which no rule withholds, without the copy that a part of a sum would need.
    pub(crate) fn and(mut self, Gradient(changes): Gradient<impl Iterator<Item = f64>>) -> Self {
        self.0.extend(changes);
        self
    }
}

impl From<Released> for Vec<f64> {
    fn from(Released(numbers): Released) -> Self {
        numbers
    }
}

sum! {
    /// The weights of the patients behind a sum. It stays at the site.
    #[derive(Copy, Default)]
    pub(crate) struct Support {
        weights: f64,
        squares: f64,
        fourth_powers: f64,
    }
}

impl Support {
    /// The support of this many patients of equal weight.
    pub(crate) fn of(patients: usize) -> Self {
        Self { weights: patients as f64, squares: patients as f64, fourth_powers: patients as f64 }
    }

    /// Adds a patient's whole weight. Call it once for each patient.
    #[inline(always)]
    pub(crate) fn add_patient(&mut self, weight: f64) {
        let square = weight * weight;
        self.weights += weight.abs();
        self.squares += square;
        self.fourth_powers += square * square;
    }

    /// The support of the same patients, with each weight multiplied by `factor`.
    pub(crate) fn times(self, factor: f64) -> Self {
        Self {
            weights: self.weights * factor.abs(),
            squares: self.squares * factor.powi(2),
            fourth_powers: self.fourth_powers * factor.powi(4),
        }
    }

    pub(crate) fn weight(self) -> f64 {
        self.weights
    }

    /// Kish's effective number of patients.
    pub(crate) fn patients(self) -> f64 {
        if self.squares > 0.0 { self.weights * self.weights / self.squares } else { 0.0 }
    }

    /// Whether one patient may dominate. No square exceeds the root of the fourth powers, so this errs on the
    /// safe side.
    fn is_dominated(self) -> bool {
        self.fourth_powers.sqrt() > DOMINANT_SHARE * self.squares
    }
}

impl FromIterator<f64> for Support {
    fn from_iter<I: IntoIterator<Item = f64>>(weights: I) -> Self {
        let mut support = Self::default();
        weights.into_iter().for_each(|weight| support.add_patient(weight));
        support
    }
}

impl DisclosureRule {
    #[cfg(test)]
    pub(crate) fn new(min_count: u64) -> Self {
        Self::default().withholding_below(min_count)
    }

    /// With a `min_count` below 2, nothing is withheld, and all is exact.
    pub(crate) fn withholding_below(self, min_count: u64) -> Self {
        Self { min_count, ..self }
    }

    /// The same rule, with or without secret weights, blurred counts and bounds on an analysis's patients.
    pub(crate) fn exact(self, is_exact: bool) -> Self {
        Self { is_exact, ..self }
    }

    /// The same rule, for answers that are or are not hidden among other sites'.
    pub(crate) fn masked(self, is_masked: bool) -> Self {
        Self { is_masked, ..self }
    }

    pub(crate) fn is_exact(self) -> bool {
        self.is_exact || self.is_off()
    }

    pub(super) fn is_masked(self) -> bool {
        self.is_masked
    }

    pub(crate) fn is_off(self) -> bool {
        self.min_count < 2
    }

    pub(crate) fn min_count(self) -> usize {
        if self.is_off() { 0 } else { self.min_count.min(u32::MAX.into()) as usize }
    }

    /// Whether there are some patients, but fewer than `min_count`.
    pub(crate) fn is_thin(self, patients: f64) -> bool {
        patients > ROUNDING && patients + ROUNDING < self.min_count() as f64
    }

    pub(crate) fn is_dominated(self, support: Support) -> bool {
        !self.is_off() && support.is_dominated()
    }

    pub(crate) fn forbids(self, support: Support) -> bool {
        self.is_thin(support.patients()) || self.is_dominated(support)
    }

    pub(crate) fn release(self, mut sum: impl Disclosable, weights: SecretWeights) -> Released {
        sum.withhold(self);
        weights.blur("counts").iter_mut().for_each(|random| sum.blur(random));
        Released(flatten(&sum))
    }
}

fn flatten(sum: &impl Sum) -> Vec<f64> {
    let mut flat = Vec::with_capacity(sum.size());
    sum.visit(&mut |run| flat.extend_from_slice(run));
    flat
}

/// Like [`sum!`], for a sum that may be sent. It compiles only if every part is [`Disclosable`].
macro_rules! disclosable {
    (
        $(#[$meta:meta])*
        $visibility:vis struct $name:ident {
            $($(#[$doc:meta])* $part_visibility:vis $part:ident: $kind:ty,)+
        }
    ) => {
        $crate::sums::sum! {
            $(#[$meta])*
            $visibility struct $name {
                $($(#[$doc])* $part_visibility $part: $kind,)+
            }
        }

        impl $crate::disclosure::Disclosable for $name {
            fn withhold(&mut self, rule: $crate::disclosure::DisclosureRule) {
                $($crate::disclosure::Disclosable::withhold(&mut self.$part, rule);)+
            }

            fn blur(&mut self, random: &mut $crate::math::random::Random) {
                $($crate::disclosure::Disclosable::blur(&mut self.$part, random);)+
            }
        }
    };
}
pub(crate) use disclosable;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weighted_patients_count_by_their_effective_number() {
        let forbids = |weights: &[f64]| DisclosureRule::new(5).forbids(weights.iter().copied().collect());
        assert!(!forbids(&[]) && !forbids(&[0.01; 5]) && !forbids(&[1.0, 2.0, 1.0, 2.0, 1.0, 2.0]));
        assert!(forbids(&[1.0; 4]) && forbids(&[1.0, 1.0, 1.0, 0.1, 0.1, 0.1]));
        // The effective count is 35, but one patient is nearly all of the sum's variance.
        assert!(forbids(&[[1.0].as_slice(), &[0.01; 500]].concat()));
        assert!(!DisclosureRule::new(1).forbids(Support::of(1)));
    }
}
