//! The mixture's probabilities for a missing category.
//!
//! The mixture treats categories' indicators as Gaussian. That gives a fair probability from the other
//! categorical fields, and the exact likelihood of the continuous covariates under each candidate category.

use std::ops::Range;

use super::conditional::Conditional;
use super::inverse::invert;
use crate::math::kernels::dot;

/// A component that explains less of a row is not worth its cost here.
const LEAST_RESPONSIBILITY: f64 = 1e-3;
/// Keeps an exponential finite.
const LARGEST_LOG_RATIO: f64 = 300.0;
/// Keeps the ratio of two likelihoods a number.
const LEAST_LIKELIHOOD: f64 = 1e-300;

/// For each candidate, the log-density of its indicators under one component. Candidate 0 has no
/// indicator set, and candidate `i + 1` has the `i`th. `levels` are each indicator's values off and on.
fn log_densities(
    conditional: &Conditional,
    component: usize,
    positions: Range<usize>,
    levels: &[(f64, f64)],
) -> Vec<f64> {
    let size = positions.len();
    let row = |nth| conditional.covariances(component, nth).skip(positions.start).take(size);
    let mut precision: Vec<f64> = positions.clone().flat_map(row).collect();
    let log_determinant = invert(pulp::Scalar::new(), &mut precision, &mut vec![0.0; size]);
    let deviation: Vec<f64> = positions
        .zip(levels)
        .map(|(nth, (off, _))| off - conditional.component_mean(component, nth))
        .collect();
    let gradient: Vec<f64> = precision.chunks_exact(size).map(|row| dot(row, &deviation)).collect();
    let base = log_determinant + dot(&gradient, &deviation);
    let set = levels.iter().enumerate().map(|(indicator, (off, on))| {
        base + (on - off) * (2.0 * gradient[indicator] + (on - off) * precision[indicator * (size + 1)])
    });
    std::iter::once(base).chain(set).map(|twice| -0.5 * twice).collect()
}

/// How much likelier the row's continuous covariates are under each candidate, up to a common factor.
///
/// `joint` is conditioned on the row and `categories` on its categories alone. `positions` are those of one
/// field's indicators among the covariates that `joint` lacks.
pub(super) fn likelihoods(
    joint: &Conditional,
    categories: &Conditional,
    positions: Range<usize>,
    levels: &[(f64, f64)],
) -> Vec<f64> {
    let numbers_lacked = joint.missing.len() - categories.missing.len();
    let marginal = log_densities(
        categories,
        0,
        positions.start - numbers_lacked..positions.end - numbers_lacked,
        levels,
    );
    let mut likelihoods = vec![LEAST_LIKELIHOOD; marginal.len()];
    for (component, view) in
        joint.views.iter().enumerate().filter(|(_, view)| view.responsibility > LEAST_RESPONSIBILITY)
    {
        for ((sum, in_component), marginal) in likelihoods
            .iter_mut()
            .zip(log_densities(joint, component, positions.clone(), levels))
            .zip(&marginal)
        {
            *sum += view.responsibility * (in_component - marginal).min(LARGEST_LOG_RATIO).exp();
        }
    }
    likelihoods
}

#[cfg(test)]
mod tests {
    use super::super::precisions::Precisions;
    use super::super::{Component, MISSINGNESS_LEVELS};
    use super::*;

    #[test]
    fn the_likelihood_ratio_is_that_of_linear_discriminant_analysis() {
        // y = ±1 by the category, plus unit noise: at y = 0.7 the ratio is e^(2 * 0.7).
        let components = [Component {
            weight: 1.0,
            mean: vec![0.0; 2],
            covariance: vec![2.0, 1.0, 1.0, 1.0],
            missingness_shares: [1.0; MISSINGNESS_LEVELS],
            missingness_trend: vec![0.0; 2],
            subgroup: 0,
            divide: None,
        }];
        let (joint, categories) =
            (Precisions::new(&components, 2).unwrap(), Precisions::of_categories(&components, 1).unwrap());
        let (mut joint, mut categories) =
            (Conditional::new(&joint, true), Conditional::new(&categories, true));
        joint.on(&[0.7, f64::NAN]);
        categories.on(&[f64::NAN]);
        let found = likelihoods(&joint, &categories, 0..1, &[(-1.0, 1.0)]);
        assert!((found[1] / found[0] - 1.4f64.exp()).abs() < 1e-9);
    }
}
