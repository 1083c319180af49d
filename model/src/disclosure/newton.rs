//! The ways to fill [`NewtonSums`] from rows that keep to the disclosure rule.

use super::{Count, Guarded, Screened, Support};
use crate::math::glm::Family;
use crate::sums::NewtonSums;

impl NewtonSums {
    /// The sums over `rows`. `observe` writes a row's terms, and returns its outcome and how many times it
    /// counts.
    pub(crate) fn of(
        rows: &Screened,
        family: Family,
        coefficients: &[f64],
        observe: impl Fn(usize, &mut [f64]) -> (f64, f64),
    ) -> Guarded<Self> {
        let (mut sums, mut terms) = (Self::zero(coefficients.len()), vec![0.0; coefficients.len()]);
        let weights = rows.patients.totals(rows.rows().ones().map(|row| {
            let (outcome, copies) = observe(row, &mut terms);
            (row, sums.add_row(family, coefficients, &terms, outcome, copies))
        }));
        Guarded::resting_on(sums, weights.into_iter().map(|(_, weight)| weight).collect::<Support>())
    }

    /// Adds `count` rows that are alike in every term, such as rows of which only categories are known.
    pub(crate) fn add_alike(
        &mut self,
        family: Family,
        coefficients: &[f64],
        terms: &[f64],
        outcome: f64,
        count: Count,
    ) {
        self.add_row(family, coefficients, terms, outcome, count.get());
    }
}
