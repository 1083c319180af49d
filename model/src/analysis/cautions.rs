//! The ways in which a regression that was fitted may still mislead.

use super::{Analysis, Coefficient, Fitted};
use crate::math::glm::Family;

/// A difference between two fits is material if it is this share of the estimate, this many of its standard errors,
/// and this many standard errors of the difference (Hausman, 1978).
const MATERIAL_SHARE: f64 = 0.1;
const MATERIAL_ERRORS: f64 = 0.5;
const BEYOND_CHANCE: f64 = 3.0;
/// From here on, a Poisson regression's intervals are a tenth too narrow.
const OVERDISPERSED: f64 = 1.25;

pub(super) fn rows_left_out(Analysis { outcome, pooled, .. }: &Analysis, eligible: u64) -> Option<String> {
    (pooled.rows < eligible && pooled.problem.is_none()).then(|| format!(
        "The regression of {outcome:?} rests on {} of the {eligible} rows. Sites leave out rows that it cannot use, such as those in which a column does not apply or a survival time is missing, and rows that would show a few patients, such as extreme ones. A site with hardly any events may add nothing. That can bias the fit, above all if the outcome is rare; docs/analysis.md has the details.",
        pooled.rows
    ))
}

pub(super) fn confounding_by_site(
    Analysis { outcome, pooled, .. }: &Analysis,
    by_site: &Fitted,
) -> Option<String> {
    let is_material = |(plain, own): &(&Coefficient, &Coefficient)| {
        let chance = (own.standard_error.powi(2) - plain.standard_error.powi(2)).abs().sqrt();
        let least = [
            MATERIAL_SHARE * own.estimate.abs(),
            MATERIAL_ERRORS * own.standard_error,
            BEYOND_CHANCE * chance,
        ];
        least.iter().all(|&least| (plain.estimate - own.estimate).abs() > least)
    };
    let both = pooled.coefficients.iter().filter_map(|own| Some((own, by_site.coefficient(&own.term)?)));
    let apart = |(plain, own): &(&Coefficient, &Coefficient)| {
        (plain.estimate - own.estimate).abs() / own.standard_error
    };
    let (plain, own) = both.filter(is_material).max_by(|a, b| apart(a).total_cmp(&apart(b)))?;
    let decimals = (1.0 - (plain.estimate - own.estimate).abs().log10().floor()).clamp(0.0, 12.0) as usize;
    Some(format!(
        "The sites may confound the regression of {outcome:?}: the coefficient of {:?} is {:.decimals$}, but {:.decimals$} within the sites. Add `by_site = true` to it, unless the differences between sites are part of the effect that you want.",
        plain.term, plain.estimate, own.estimate
    ))
}

pub(super) fn separation(Analysis { outcome, pooled, .. }: &Analysis) -> Option<String> {
    let names = Vec::from_iter(pooled.separated.iter().map(|own| format!("{own:?}")));
    (!names.is_empty()).then(|| format!(
        "Separation in the regression of {outcome:?}: the coefficient of {} would be infinite, so it is penalised, and only its sign means much. The other terms are estimated as usual.",
        names.join(" and of ")
    ))
}

pub(super) fn other_references(Analysis { outcome, pooled, .. }: &Analysis) -> Option<String> {
    let names = Vec::from_iter(pooled.references.iter().map(|own| format!("{own:?}")));
    (!names.is_empty()).then(|| format!(
        "The rows in the regression of {outcome:?} lack the labels that the others are usually compared with, so they are compared with {} instead.",
        names.join(" and ")
    ))
}

pub(super) fn overdispersion(
    Analysis { outcome, family, robust, .. }: &Analysis,
    dispersion: f64,
) -> Option<String> {
    (*family == Family::Poisson && !robust && dispersion > OVERDISPERSED).then(|| format!(
        "{outcome:?} varies {dispersion:.1} times as much as a Poisson count, so the intervals of its regression are too narrow. Add `robust = true` to it."
    ))
}
