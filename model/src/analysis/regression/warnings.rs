//! The ways in which a regression that was fitted may still mislead.

use super::comparison::decimals_between;
use crate::analysis::design::Formula;
use crate::analysis::summaries::BEYOND_THE_BLUR;
use crate::disclosure::Bound;
use crate::math::glm::Family;
use crate::results::{Analysis, Coefficient, Fitted, quoted};

/// A difference between two fits is material if it is this share of the estimate, this many of its standard errors,
/// and this many standard errors of the difference (Hausman, 1978).
const MATERIAL_SHARE: f64 = 0.1;
const MATERIAL_STANDARD_ERRORS: f64 = 0.5;
const HAUSMAN_THRESHOLD: f64 = 3.0;
/// Beyond this dispersion, a Poisson regression's intervals are a tenth too narrow.
const MAX_DISPERSION: f64 = 1.25;

/// The `names` in quotes, unless there are none or there is no fit.
fn quoted_if_fitted<'n>(analysis: &Analysis, names: impl Iterator<Item = &'n str>) -> Option<String> {
    quoted(names).filter(|_| analysis.pooled.problem.is_none())
}

/// Warns if some rows meet `where`, but are `unusable`.
pub(super) fn rows_left_out(
    Analysis { outcome, pooled, rows_are_blurred, .. }: &Analysis,
    unusable: u64,
) -> Option<String> {
    let about = if *rows_are_blurred { "about " } else { "" };
    (unusable > 0 && pooled.problem.is_none()).then(|| format!(
        "The regression of {outcome:?} rests on {about}{} of the {} rows. It cannot use the others, which can bias it. The flow of patients gives the reasons.",
        pooled.rows,
        pooled.rows + unusable
    ))
}

/// Names a `where` that has left too few rows for a fit. Whether it left none or a few must not show.
pub(super) fn empty_condition(
    Analysis { outcome, pooled, condition, .. }: &Analysis,
    unusable: u64,
) -> Option<String> {
    let condition = condition.as_ref().filter(|_| pooled.problem.is_some())?;
    (pooled.rows + unusable < BEYOND_THE_BLUR).then(|| format!(
        "Hardly any row meets where = {condition:?}, so the regression of {outcome:?} has no fit. Check the condition's units and labels."
    ))
}

/// Warns if a regression with gold columns has a pooled fit, but no raked one.
pub(super) fn unchecked(Analysis { outcome, pooled, raked, .. }: &Analysis) -> Option<String> {
    let problem = raked.as_ref()?.problem.as_ref().filter(|_| pooled.problem.is_none())?;
    Some(format!(
        "The regression of {outcome:?} has no raked fit, so nothing checks its imputations. {problem}"
    ))
}

/// Names the `terms` that would have shown a few patients.
pub(super) fn withheld_terms<'n>(
    analysis: &Analysis,
    terms: impl Iterator<Item = &'n str>,
) -> Option<String> {
    quoted_if_fitted(analysis, terms).map(|terms| format!(
        "The regression of {:?} withholds {terms}, because fewer than `min_count` patients set such a term apart from those before it, or would once one site took its own away. Those patients stay in the fit, which is not adjusted for the term: a withheld category is joined with the first one, and either of the two may be the rare one. Join rare categories yourself, or leave the term out.",
        analysis.outcome
    ))
}

/// Names the `cuts` of an ordinal outcome whose categories have too few patients.
pub(super) fn joined_outcomes<'n>(
    analysis: &Analysis,
    cuts: impl Iterator<Item = &'n str>,
) -> Option<String> {
    quoted_if_fitted(analysis, cuts).map(|cuts| format!(
        "The regression of {:?} has no {cuts}, because too few patients have that category or the one below it. The two are joined, which does not change what the odds ratios mean.",
        analysis.outcome
    ))
}

/// Names the splines that have fewer degrees of freedom than the plan asks for.
pub(super) fn tied_knots(analysis: &Analysis, formula: &Formula) -> Option<String> {
    let tied = formula.splines().filter(|spline| spline.components() < spline.degrees);
    quoted_if_fitted(analysis, tied.map(|spline| spline.name.as_str())).map(|splines| format!(
        "In the regression of {:?}, {splines} has fewer degrees of freedom than it asks for, because some of its quantiles are equal or too few values are recorded. With fewer than three knots it is a straight line.",
        analysis.outcome
    ))
}

pub(super) fn rows_without_entry(Analysis { outcome, .. }: &Analysis) -> String {
    format!(
        "The regression of {outcome:?} has several rows for some patients, but no `entry`, so each row counts as at risk from time zero. If the rows are periods of one follow-up, the result is wrong: name the column in which each starts as `entry`."
    )
}

pub(super) fn curves_ignored(Analysis { outcome, .. }: &Analysis) -> String {
    format!(
        "The regression of {outcome:?} has so many terms that its imputations take the covariates to be linear in each other. A confounder with a curve and with missing values may then be only partly adjusted for; use fewer terms."
    )
}

/// Names the `columns` whose chained equations would have shown a few patients.
pub(super) fn withheld_equations<'n>(
    analysis: &Analysis,
    columns: impl Iterator<Item = &'n str>,
) -> Option<String> {
    quoted_if_fitted(analysis, columns).map(|columns| format!(
        "In the regression of {:?}, an imputation equation for {columns} would rest on too few patients, and is withheld. The imputations may therefore agree less well with the regression; join rare categories, or leave the column out.",
        analysis.outcome
    ))
}

/// Says why some patients count less than the others.
pub(super) fn bounded_influence(analysis: &Analysis, bounds: &[Bound]) -> Option<String> {
    let reason = |bound: &Bound| match bound {
        Bound::Covariates => "far-out covariates",
        Bound::Size => "far more rows, exposure or sampling weight than the others",
        Bound::Outcome => "an outcome that would dominate the fit",
    };
    let effect = if bounds == [Bound::Covariates] {
        "That adds no bias if the model is right"
    } else {
        "That can bias the fit"
    };
    analysis.pooled.bounded.then(|| format!(
        "The regression of {:?} bounds the influence of patients with {}, who would otherwise show in its sums. They stay in it with less weight. {effect}. Check the tables for mistakes, or use the logarithm of a skewed column.",
        analysis.outcome,
        Vec::from_iter(bounds.iter().map(reason)).join(", or with ")
    ))
}

/// Warns if a coefficient differs materially from that of the fit with an intercept for each site. The two have different secret
/// weights, and `noise` gives the variance that those add to the term of a name.
pub(super) fn confounding_by_site(
    Analysis { outcome, pooled, .. }: &Analysis,
    by_site: &Fitted,
    noise: impl Fn(&str) -> f64,
) -> Option<String> {
    let is_material = |(overall, within): &(&Coefficient, &Coefficient)| {
        let difference_error = ((within.standard_error.powi(2) - overall.standard_error.powi(2)).abs()
            + noise(&within.term))
        .sqrt();
        let thresholds = [
            MATERIAL_SHARE * within.estimate.abs(),
            MATERIAL_STANDARD_ERRORS * within.standard_error,
            HAUSMAN_THRESHOLD * difference_error,
        ];
        thresholds.iter().all(|&threshold| (overall.estimate - within.estimate).abs() > threshold)
    };
    let pairs = pooled
        .coefficients
        .iter()
        .filter(|overall| !overall.is_intercept())
        .filter_map(|overall| Some((overall, by_site.coefficient(&overall.term)?)));
    let distance = |(overall, within): &(&Coefficient, &Coefficient)| {
        (overall.estimate - within.estimate).abs() / within.standard_error
    };
    let (overall, within) = pairs.filter(is_material).max_by(|a, b| distance(a).total_cmp(&distance(b)))?;
    let decimals = decimals_between([overall, within]);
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
    quoted(&pooled.references).map(|names| format!(
        "The rows in the regression of {outcome:?} lack the labels that the others are usually compared with, so they are compared with {names} instead."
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
