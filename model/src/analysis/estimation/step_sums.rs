//! What a site sends for one Newton step of one regression.

use nalgebra::DMatrix;

use super::likelihood::Likelihood;
use crate::analysis::design::{Design, Intercept, weighted_products};
use crate::disclosure::{Count, Covered, DOMINANT_SHARE, DisclosureRule, Flag, disclosable, dominant_rows};
use crate::math::glm::Family;
use crate::sums::{MAX_SUM, NewtonSums, Sum, Symmetric, sum};

/// A patient who dominates their site's meat stays in it, unless they would have this many times the squares of the whole crowd.
const DOMINANT_ODDS: f64 = 3.0;

sum! {
    /// The sums of one Newton step, in which every patient has their secret weight, even where they are only counted.
    pub(super) struct WeightedSums {
        pub(super) newton: NewtonSums,
        pub(super) patients: f64,
        pub(super) events: f64,
        /// The total of the patients' weights in the information, and that of their squares, if any site has secret weights.
        pub(super) concentration: Option<[f64; 2]>,
        /// The outer products of the patients' scores, if they are asked for: the meat of a sandwich estimator.
        pub(super) meat: Option<Symmetric>,
        /// The variance that the secret weights add to each coefficient, in the units of [`Step::responses`]. It may be empty.
        pub(super) noise: Vec<f64>,
    }
}

disclosable! {
    /// A site's sums for one Newton step, or their total.
    pub(crate) struct StepSums {
        /// Raised in place of sums that would overflow.
        pub(super) out_of_range: Flag,
        /// The number of sites that add to the sums.
        pub(super) sites: Count,
        /// Raised if a patient would have dominated the meat, and was left out of it.
        pub(super) is_meat_short: Flag,
        pub(super) weighted: Covered<WeightedSums>,
    }
}

/// What one Newton step asks for.
pub(super) struct Step<'a> {
    pub(super) coefficients: &'a [f64],
    pub(super) intercept: Intercept,
    pub(super) is_weighted: bool,
    pub(super) has_meat: bool,
    /// How each coefficient responds to each part of the score, column by column. It is empty unless the weights' variance is asked for.
    pub(super) responses: &'a [f64],
}

impl Step<'_> {
    pub(super) fn zero_sums(&self) -> StepSums {
        let terms = self.coefficients.len();
        let weighted = WeightedSums {
            newton: NewtonSums::zero(terms),
            patients: 0.0,
            events: 0.0,
            concentration: self.is_weighted.then_some([0.0; 2]),
            meat: self.has_meat.then(|| Symmetric::zero(terms)),
            noise: vec![0.0; if self.responses.is_empty() { 0 } else { terms }],
        };
        let (out_of_range, sites, is_meat_short) = Default::default();
        StepSums { out_of_range, sites, is_meat_short, weighted: Covered::empty(weighted) }
    }

    /// A site's sums, from a `design` that has its weights.
    pub(super) fn sums(&self, design: &Design, rule: DisclosureRule) -> StepSums {
        let zero = self.zero_sums();
        if design.rows.is_empty() || (self.intercept == Intercept::PerSite && !design.has_contrast()) {
            return zero;
        }
        let likelihood = design.at(self.coefficients, self.intercept);
        let (patients, weights): (Vec<u32>, Vec<f64>) = likelihood.patient_weights().into_iter().unzip();
        let mut sums = WeightedSums {
            newton: NewtonSums::from(&likelihood.newton()),
            patients: patients.iter().map(|&patient| design.weighting.secret(patient)).sum(),
            events: design
                .blurred_count(|observation| design.family != Family::Linear && observation.outcome > 0.0),
            concentration: self
                .is_weighted
                .then(|| [1, 2].map(|power| weights.iter().map(|weight| weight.powi(power)).sum())),
            meat: None,
            noise: Vec::new(),
        };
        let mut is_meat_short = false;
        if (self.has_meat || !self.responses.is_empty()) && sums.is_within(MAX_SUM) {
            let scores = likelihood.scores();
            // Only these variances are sent: the whole matrix would show the residual of anyone who is alone in a pair of categories.
            if !self.responses.is_empty() {
                let responses = DMatrix::from_column_slice(scores.nrows(), scores.nrows(), self.responses);
                sums.noise = design.noise_in(&(responses * &scores));
            }
            if self.has_meat {
                let (products, is_short) = meat(design, &likelihood, &scores, rule);
                (sums.meat, is_meat_short) = (Some(products), is_short);
            }
        }
        if !sums.is_within(MAX_SUM) {
            return StepSums { out_of_range: Flag::raised_if(true), ..zero };
        }
        StepSums {
            sites: Count::of(1),
            is_meat_short: Flag::raised_if(is_meat_short),
            weighted: design.weighting.covering(sums),
            ..zero
        }
    }
}

/// The outer products of the patients' `scores`, and whether a patient was left out who would have dominated them.
pub(crate) fn meat(
    design: &Design,
    likelihood: &Likelihood,
    scores: &DMatrix<f64>,
    rule: DisclosureRule,
) -> (Symmetric, bool) {
    // A product of two scores must hold the secret weight once.
    let factors = meat_factors(design, likelihood, rule);
    let factors = Vec::from_iter(factors.map(|(patient, factor)| factor / design.weighting.secret(patient)));
    (Symmetric::lower_of(&weighted_products(scores, &factors)), factors.contains(&0.0))
}

/// Each patient of a `design`, with the factor of their squared score in a meat. It blurs one of a few in a pair of categories, and is
/// zero for one who would dominate.
pub(crate) fn meat_factors(
    design: &Design,
    likelihood: &Likelihood,
    rule: DisclosureRule,
) -> impl Iterator<Item = (u32, f64)> {
    let (patients, mut scores) = (design.present_patients(), likelihood.scores());
    let blur = |patient: u32| design.weighting.thin_pair_factor(patient).unwrap_or(1.0);
    for (mut score, &patient) in scores.column_iter_mut().zip(&patients) {
        score *= (blur(patient) / design.weighting.secret(patient)).sqrt();
    }
    let kept = kept_in_meat(design, likelihood, &scores, rule);
    let factor = move |(place, patient)| {
        (patient, if kept.binary_search(&place).is_ok() { blur(patient) } else { 0.0 })
    };
    patients.into_iter().enumerate().map(factor)
}

/// The places of the patients whose `scores` may go into the meat. The others would dominate it, both here and over all sites.
fn kept_in_meat(
    design: &Design,
    likelihood: &Likelihood,
    scores: &DMatrix<f64>,
    rule: DisclosureRule,
) -> Vec<usize> {
    let residuals = likelihood.patient_residuals();
    let mean_square =
        residuals.iter().map(|(_, residual)| residual * residual).sum::<f64>() / residuals.len() as f64;
    let dominates_the_crowd = |place: usize| {
        let (patient, residual) = residuals[place];
        // An event's leverage is that among the events, and so holds its residual already.
        let size = if matches!(design.family, Family::Linear | Family::Poisson) {
            residual * residual / mean_square
        } else {
            1.0
        };
        let leverage = design.weighting.leverage(patient);
        size * leverage > DOMINANT_ODDS * (1.0 - leverage)
    };
    let mut kept = Vec::from_iter(0..scores.ncols());
    while kept.iter().any(|&place| dominates_the_crowd(place)) {
        let mut dominant = dominant_rows(rule, &kept, scores.nrows(), DOMINANT_SHARE, |place, cells| {
            cells.copy_from_slice(scores.column(place).as_slice());
            1.0
        });
        dominant.retain(|&place| dominates_the_crowd(place));
        if dominant.is_empty() {
            break;
        }
        kept.retain(|place| !dominant.contains(place));
    }
    kept
}
