//! The ways in which a regression that was fitted may still mislead.

use crate::math::glm::Family;
use crate::results::{Analysis, Coefficient, Fitted};

/// A difference between two fits is material if it is this share of the estimate, this many of its standard errors,
/// and this many standard errors of the difference (Hausman, 1978).
const MATERIAL_SHARE: f64 = 0.1;
const MATERIAL_STANDARD_ERRORS: f64 = 0.5;
const HAUSMAN_THRESHOLD: f64 = 3.0;
/// Beyond this dispersion, a Poisson regression's intervals are a tenth too narrow.
const MAX_DISPERSION: f64 = 1.25;

/// Warns if the fit rests on fewer rows than the `eligible` ones, which meet `where`.
pub(super) fn rows_left_out(Analysis { outcome, pooled, .. }: &Analysis, eligible: u64) -> Option<String> {
    (pooled.rows < eligible && pooled.problem.is_none()).then(|| format!(
        "The regression of {outcome:?} rests on {} of the {eligible} rows. Sites leave out rows that it cannot use, such as those in which a column does not apply or a survival time is missing, and rows that would show a few patients, such as extreme ones. A site with hardly any events may add nothing. That can bias the fit, above all if the outcome is rare; docs/analysis.md has the details.",
        pooled.rows
    ))
}

/// Warns if a coefficient differs materially from that of the fit with an intercept for each site.
pub(super) fn confounding_by_site(
    Analysis { outcome, pooled, .. }: &Analysis,
    by_site: &Fitted,
) -> Option<String> {
    let is_material = |(overall, within): &(&Coefficient, &Coefficient)| {
        let difference_error = (within.standard_error.powi(2) - overall.standard_error.powi(2)).abs().sqrt();
        let thresholds = [
            MATERIAL_SHARE * within.estimate.abs(),
            MATERIAL_STANDARD_ERRORS * within.standard_error,
            HAUSMAN_THRESHOLD * difference_error,
        ];
        thresholds.iter().all(|&threshold| (overall.estimate - within.estimate).abs() > threshold)
    };
    let pairs =
        pooled.coefficients.iter().filter_map(|overall| Some((overall, by_site.coefficient(&overall.term)?)));
    let distance = |(overall, within): &(&Coefficient, &Coefficient)| {
        (overall.estimate - within.estimate).abs() / within.standard_error
    };
    let (overall, within) = pairs.filter(is_material).max_by(|a, b| distance(a).total_cmp(&distance(b)))?;
    let decimals =
        (1.0 - (overall.estimate - within.estimate).abs().log10().floor()).clamp(0.0, 12.0) as usize;
    Some(format!(
        "The sites may confound the regression of {outcome:?}: the coefficient of {:?} is {:.decimals$}, but {:.decimals$} within the sites. Add `by_site = true` to it, unless the differences between sites are part of the effect that you want.",
        overall.term, overall.estimate, within.estimate
    ))
}

/// Names the terms that were penalised because they separate the outcome.
pub(super) fn separation(Analysis { outcome, pooled, .. }: &Analysis) -> Option<String> {
    let names = Vec::from_iter(pooled.separated.iter().map(|term| format!("{term:?}")));
    (!names.is_empty()).then(|| format!(
        "Separation in the regression of {outcome:?}: the coefficient of {} would be infinite, so it is penalised, and only its sign means much. The other terms are estimated as usual.",
        names.join(" and of ")
    ))
}

/// Names the categories that serve as references in place of the first.
pub(super) fn other_references(Analysis { outcome, pooled, .. }: &Analysis) -> Option<String> {
    let names = Vec::from_iter(pooled.references.iter().map(|term| format!("{term:?}")));
    (!names.is_empty()).then(|| format!(
        "The rows in the regression of {outcome:?} lack the labels that the others are usually compared with, so they are compared with {} instead.",
        names.join(" and ")
    ))
}

/// Warns if counts vary more than a Poisson regression's standard errors assume.
pub(super) fn overdispersion(
    Analysis { outcome, family, robust, .. }: &Analysis,
    dispersion: f64,
) -> Option<String> {
    (*family == Family::Poisson && !robust && dispersion > MAX_DISPERSION).then(|| format!(
        "{outcome:?} varies {dispersion:.1} times as much as a Poisson count, so the intervals of its regression are too narrow. Add `robust = true` to it."
    ))
}
