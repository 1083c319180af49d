//! The covariance of a fit's coefficients: the model's own, or a sandwich.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use super::step_sums::StepSums;
use crate::analysis::design::Formula;
use crate::math::glm::Family;

/// What is known of a fit that has converged, besides its coefficients.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct FitStatistics {
    pub(crate) events: f64,
    pub(super) degrees_of_freedom: Option<f64>,
    /// The outcome's variance about the fit, over that which its family assumes.
    pub(crate) dispersion: f64,
}

/// The sandwich of a `meat` and the `inverse` of the information. A meat says too little of a term whose few large scores were left out,
/// or that has none. Where it `is_short` like that, the variance does not fall below that of the `floor`.
pub(super) fn sandwich(
    inverse: &DMatrix<f64>,
    meat: &DMatrix<f64>,
    floor: &DMatrix<f64>,
    is_short: impl Fn(usize) -> bool,
) -> DMatrix<f64> {
    let mut covariance = inverse * meat * inverse;
    for term in (0..inverse.nrows()).filter(|&term| is_short(term)) {
        covariance[(term, term)] = covariance[(term, term)].max(floor[(term, term)]);
    }
    covariance
}

/// The covariance of a fit of so many `rows` and `slopes`, from the `sums` of its last step and the `inverse` of their information.
pub(super) fn covariance(
    formula: &Formula,
    sums: &StepSums,
    inverse: &DMatrix<f64>,
    (rows, slopes): (f64, usize),
    separated: &[usize],
) -> (DMatrix<f64>, FitStatistics) {
    let intercepts = match formula.family {
        Family::Cox => 0.0,
        _ if formula.is_by_site() => sums.sites.get(),
        Family::Ordinal => 0.0,
        _ => 1.0,
    };
    let parameters = intercepts + slopes as f64;
    let (residual_degrees, patients) = ((rows - parameters).max(1.0), sums.weighted.patients.max(2.0));
    let residual_variance = sums.weighted.newton.squared_error.max(0.0) / residual_degrees;
    let mut covariance =
        inverse * if formula.family == Family::Linear { residual_variance } else { formula.dispersion() };
    let mut degrees_of_freedom =
        if formula.family == Family::Cox { sums.weighted.events - parameters } else { residual_degrees };
    if let Some(meat) = &sums.weighted.meat {
        // Stata and statsmodels correct for small samples like this, and R's survival does not.
        let correction = match formula.family {
            Family::Cox => 1.0,
            _ => patients / (patients - 1.0) * (rows - 1.0) / residual_degrees,
        };
        let is_short = |term: usize| sums.is_meat_short.is_raised() || separated.contains(&term);
        covariance = sandwich(inverse, &(meat.matrix() * correction), &covariance, is_short);
        degrees_of_freedom = degrees_of_freedom.min(patients - 1.0);
    }
    let statistics = FitStatistics {
        events: sums.weighted.events,
        degrees_of_freedom: Some(degrees_of_freedom.max(1.0)),
        dispersion: residual_variance / formula.dispersion(),
    };
    (covariance, statistics)
}
