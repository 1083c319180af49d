//! What a site sends for one Newton step of one regression.

use nalgebra::DMatrix;

use super::design::{Design, Intercept, Likelihood};
use crate::data::Patients;
use crate::math::glm::Family;
use crate::sums::{
    Count, DOMINANT_SHARE, Flag, Guarded, NewtonSums, Rule, Sum, Support, Symmetric, disclosable,
    dominant_rows,
};

/// So much fits in a fixed-point sum over any number of sites.
pub(super) const LARGEST_SUM: f64 = 6e7;

disclosable! {
    pub(crate) struct StepSums {
        /// In place of sums that would overflow.
        pub(super) out_of_range: Flag,
        pub(super) newton: Guarded<NewtonSums>,
        /// Those that add to the sums.
        pub(super) sites: Count,
        pub(super) patients: Count,
        pub(super) events: Count,
        /// Where they are asked for, the products of each patient's score: the meat of a sandwich estimator.
        pub(super) meat: Option<Guarded<Symmetric>>,
        /// Some patient would have dominated the meat, and is not in it.
        pub(super) is_meat_short: Flag,
    }
}

impl StepSums {
    pub(super) fn zero(terms: usize, has_meat: bool) -> Self {
        Self {
            out_of_range: Flag::default(),
            newton: Guarded::empty(NewtonSums::zero(terms)),
            sites: Count::default(),
            patients: Count::default(),
            events: Count::default(),
            meat: has_meat.then(|| Guarded::empty(Symmetric::zero(terms))),
            is_meat_short: Flag::default(),
        }
    }

    /// These zeros, with the numbers of a `design` whose rows have been screened.
    pub(super) fn of(
        mut self,
        design: &Design,
        coefficients: &[f64],
        intercept: Intercept,
        rule: Rule,
    ) -> Self {
        if design.rows.is_empty() || (intercept == Intercept::Own && !design.has_contrast()) {
            return self;
        }
        let (likelihood, mut own) = (design.at(coefficients, intercept), self.clone());
        let support = likelihood.support();
        own.newton = Guarded::resting_on(NewtonSums::from(&likelihood.newton()), support);
        own.sites.add_one();
        own.patients = Count::of(design.patients.among(design.rows.iter().copied()).len());
        if design.family != Family::Linear {
            own.events = Count::of(design.events());
        }
        if own.meat.is_some() && own.is_within(LARGEST_SUM) {
            own.add_meat(&likelihood, rule);
        }
        if !own.is_within(LARGEST_SUM) {
            self.out_of_range.raise();
            return self;
        }
        if rule.forbids(support) { self } else { own }
    }

    fn add_meat(&mut self, likelihood: &Likelihood, rule: Rule) {
        let scores = likelihood.scores();
        let mut kept = Vec::from_iter(0..scores.ncols());
        loop {
            let point = |patient: usize, cells: &mut [f64]| {
                cells.copy_from_slice(scores.column(patient).as_slice());
                1.0
            };
            let unfit =
                dominant_rows(rule, (&kept, &Patients::default()), scores.nrows(), DOMINANT_SHARE, point);
            if unfit.is_empty() {
                break;
            }
            kept.retain(|own| !unfit.contains(own));
        }
        if kept.len() < scores.ncols() {
            self.is_meat_short.raise();
        }
        let scores: DMatrix<f64> = scores.select_columns(&kept);
        let products = Symmetric::lower_of(&(&scores * scores.transpose()));
        self.meat = Some(Guarded::resting_on(products, Support::of(kept.len())));
    }
}
