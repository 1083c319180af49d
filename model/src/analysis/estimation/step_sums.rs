//! What a site sends for one Newton step of one regression.

use nalgebra::DMatrix;

use super::likelihood::Likelihood;
use crate::analysis::design::{Design, Intercept};
use crate::data::Patients;
use crate::disclosure::{
    Count, DOMINANT_SHARE, DisclosureRule, Flag, Guarded, Support, disclosable, dominant_rows,
};
use crate::math::glm::Family;
use crate::sums::{NewtonSums, Sum, Symmetric};

/// The largest number that a site may send, so that a fixed-point sum over any number of sites holds it.
pub(crate) const MAX_SUM: f64 = 6e7;

disclosable! {
    /// A site's sums for one Newton step, or their total.
    pub(crate) struct StepSums {
        /// Raised in place of sums that would overflow.
        pub(super) out_of_range: Flag,
        pub(super) newton: Guarded<NewtonSums>,
        /// The number of sites that add to the sums.
        pub(super) sites: Count,
        pub(super) patients: Count,
        pub(super) events: Count,
        /// The outer products of the patients' scores, if they are asked for: the meat of a sandwich estimator.
        pub(super) meat: Option<Guarded<Symmetric>>,
        /// Raised if a patient would have dominated the meat, and was left out of it.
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

    /// Fills these zero sums from a `design` whose rows have been screened. They stay zero if the site must withhold
    /// them.
    pub(super) fn filled_from(
        mut self,
        design: &Design,
        coefficients: &[f64],
        intercept: Intercept,
        rule: DisclosureRule,
    ) -> Self {
        if design.rows.is_empty() || (intercept == Intercept::PerSite && !design.has_contrast()) {
            return self;
        }
        let (likelihood, mut filled) = (design.at(coefficients, intercept), self.clone());
        let support = likelihood.support();
        filled.newton = Guarded::resting_on(NewtonSums::from(&likelihood.newton()), support);
        filled.sites.add_one();
        filled.patients = Count::of(design.patients.among(design.rows.iter().copied()).len());
        if design.family != Family::Linear {
            filled.events = Count::of(design.events());
        }
        if filled.meat.is_some() && filled.is_within(MAX_SUM) {
            filled.add_meat(&likelihood, rule);
        }
        if !filled.is_within(MAX_SUM) {
            self.out_of_range.raise();
            return self;
        }
        if rule.forbids(support) { self } else { filled }
    }

    /// Adds the meat, without the patients who would dominate it.
    fn add_meat(&mut self, likelihood: &Likelihood, rule: DisclosureRule) {
        let scores = likelihood.scores();
        let mut kept = Vec::from_iter(0..scores.ncols());
        loop {
            let point = |patient: usize, cells: &mut [f64]| {
                cells.copy_from_slice(scores.column(patient).as_slice());
                1.0
            };
            let dominant =
                dominant_rows(rule, (&kept, &Patients::default()), scores.nrows(), DOMINANT_SHARE, point);
            if dominant.is_empty() {
                break;
            }
            kept.retain(|patient| !dominant.contains(patient));
        }
        if kept.len() < scores.ncols() {
            self.is_meat_short.raise();
        }
        let scores: DMatrix<f64> = scores.select_columns(&kept);
        let products = Symmetric::lower_of(&(&scores * scores.transpose()));
        self.meat = Some(Guarded::resting_on(products, Support::of(kept.len())));
    }
}
