//! The mixture's probabilities for a missing label.
//!
//! The mixture treats labels' indicators as Gaussian. That gives a fair probability from the other
//! labels, and the exact likelihood of the continuous covariates under each candidate label.

use std::ops::Range;

use super::conditional::Conditional;
use super::inverse::invert;
use crate::math::kernels::dot;

/// A component that explains less of a row is not worth its cost here.
const NEGLIGIBLE: f64 = 1e-3;
/// Keeps an exponential finite.
const LARGEST_LOG_RATIO: f64 = 300.0;
/// Keeps the ratio of two likelihoods a number.
const LEAST_LIKELIHOOD: f64 = 1e-300;

/// For each candidate, the log-density of its indicators under one component. Candidate 0 has no
/// indicator set, and candidate `i + 1` has the `i`th. `levels` are each indicator's values off and on.
fn log_densities(
    conditional: &Conditional,
    component: usize,
    gaps: Range<usize>,
    levels: &[(f64, f64)],
) -> Vec<f64> {
    let size = gaps.len();
    let row = |nth| conditional.covariances(component, nth).skip(gaps.start).take(size);
    let mut precision: Vec<f64> = gaps.clone().flat_map(row).collect();
    let log_determinant = invert(pulp::Scalar::new(), &mut precision, &mut vec![0.0; size]);
    let apart: Vec<f64> =
        gaps.zip(levels).map(|(nth, (off, _))| off - conditional.component_mean(component, nth)).collect();
    let pull: Vec<f64> = precision.chunks_exact(size).map(|row| dot(row, &apart)).collect();
    let base = log_determinant + dot(&pull, &apart);
    let set = levels.iter().enumerate().map(|(at, (off, on))| {
        base + (on - off) * (2.0 * pull[at] + (on - off) * precision[at * (size + 1)])
    });
    std::iter::once(base).chain(set).map(|twice| -0.5 * twice).collect()
}

/// How much likelier the row's continuous covariates are under each candidate, up to a common factor.
///
/// `all` is conditioned on the row and `labels` on its labels alone; `gaps` are the places of one
/// column's indicators among the gaps of `all`.
pub(super) fn likelihoods(
    all: &Conditional,
    labels: &Conditional,
    gaps: Range<usize>,
    levels: &[(f64, f64)],
) -> Vec<f64> {
    let before = all.gaps.len() - labels.gaps.len();
    let without = log_densities(labels, 0, gaps.start - before..gaps.end - before, levels);
    let mut likelihoods = vec![LEAST_LIKELIHOOD; without.len()];
    for (component, view) in all.views.iter().enumerate().filter(|(_, view)| view.responsibility > NEGLIGIBLE)
    {
        for ((sum, with), without) in
            likelihoods.iter_mut().zip(log_densities(all, component, gaps.clone(), levels)).zip(&without)
        {
            *sum += view.responsibility * (with - without).min(LARGEST_LOG_RATIO).exp();
        }
    }
    likelihoods
}

#[cfg(test)]
mod tests {
    use super::super::precisions::Precisions;
    use super::super::{Component, GAP_LEVELS};
    use super::*;

    #[test]
    fn the_likelihood_ratio_is_that_of_linear_discriminant_analysis() {
        // y = ±1 by the label, plus unit noise: at y = 0.7 the ratio is e^(2 * 0.7).
        let components = [Component {
            weight: 1.0,
            mean: vec![0.0; 2],
            covariance: vec![2.0, 1.0, 1.0, 1.0],
            gappiness: [1.0; GAP_LEVELS],
            gap_trend: vec![0.0; 2],
            subgroup: 0,
        }];
        let (all, labels) =
            (Precisions::new(&components, 2).unwrap(), Precisions::of_labels(&components, 1).unwrap());
        let (mut all, mut labels) = (Conditional::new(&all, true), Conditional::new(&labels, true));
        all.on(&[0.7, f64::NAN]);
        labels.on(&[f64::NAN]);
        let found = likelihoods(&all, &labels, 0..1, &[(-1.0, 1.0)]);
        assert!((found[1] / found[0] - 1.4f64.exp()).abs() < 1e-9);
    }
}
