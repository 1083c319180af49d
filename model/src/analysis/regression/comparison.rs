//! Comparing a pooled fit with the one that checks it (Hausman, 1978).

use crate::results::{Coefficient, Fitted, INTERCEPT, without_categories};

/// Two fits disagree if a coefficient differs by so many standard errors of the difference.
const THRESHOLD: f64 = 3.0;
/// The difference's variance is that of the weighted fit less that of the pooled one. Both are uncertain, so it is taken to be at least
/// this share of the first.
const LEAST_VARIANCE_SHARE: f64 = 0.25;

/// Which fit checks the pooled one.
#[derive(Clone, Copy)]
pub(super) enum Check {
    Raked { has_declared_chances: bool },
    Weighted,
}

/// So many decimals tell two `estimates` apart.
pub(super) fn decimals_between([one, other]: [&Coefficient; 2]) -> usize {
    (1.0 - (one.estimate - other.estimate).abs().log10().floor()).clamp(0.0, 12.0) as usize
}

/// The coefficients of the term in which the fits differ most, if that is by more than chance. The first is pooled over so many `draws`.
fn worst_difference([pooled, second]: [&Fitted; 2], draws: usize) -> Option<[&Coefficient; 2]> {
    let is_comparable = |term: &String| !pooled.separated.contains(term) && !second.separated.contains(term);
    // A term that one fit does without changes what the others mean.
    let is_same_model = pooled.withheld == second.withheld && pooled.references == second.references;
    let distance = |[pooled, second]: [&Coefficient; 2]| {
        let [of_pooled, of_second] = [pooled, second].map(|coefficient| coefficient.standard_error.powi(2));
        let of_draws = pooled.missing_information * of_pooled / draws as f64;
        let variance =
            (of_second - of_pooled).max(LEAST_VARIANCE_SHARE * of_second.max(of_pooled)) + 2.0 * of_draws;
        (pooled.estimate - second.estimate).abs() / variance.sqrt()
    };
    let is_untouched = |term: &str| {
        let mut lacking =
            [pooled, second].into_iter().flat_map(|fit| fit.withheld.iter().chain(&fit.references));
        is_same_model
            || (!term.starts_with(INTERCEPT)
                && lacking.all(|other| without_categories(other) != without_categories(term)))
    };
    let terms =
        pooled.coefficients.iter().filter(|found| is_comparable(&found.term) && is_untouched(&found.term));
    let pairs = terms.filter_map(|found| Some([found, second.coefficient(&found.term)?]));
    pairs.filter(|&pair| distance(pair) > THRESHOLD).max_by(|&a, &b| distance(a).total_cmp(&distance(b)))
}

/// Says how the pooled and the second fit disagree and which to trust, if they do.
pub(super) fn disagreement(outcome: &str, fits: [&Fitted; 2], draws: usize, check: Check) -> Option<String> {
    let pair @ [pooled, second] = worst_difference(fits, draws)?;
    let (name, advice) = match check {
        Check::Raked { has_declared_chances: true } => {
            ("raked", "Trust the raked fit, which needs the declared chances but no imputation model.")
        }
        Check::Raked { has_declared_chances: false } => (
            "raked",
            "Trust the raked fit, which needs no imputation model. Its chances are estimated, so give the true ones as `probability` under [validation] if you know them.",
        ),
        Check::Weighted => (
            "weighted",
            "Trust the weighted fit of the complete rows, which needs no imputation model, unless the chance of a missing value depends on the other columns in a complicated way. Look for a curve or a product that `terms` lacks.",
        ),
    };
    let decimals = decimals_between(pair);
    Some(format!(
        "The pooled and the {name} fit of {outcome:?} disagree by more than chance: the coefficient of {:?} is {:.decimals$} pooled, but {:.decimals$} {name}. {advice}",
        pooled.term, pooled.estimate, second.estimate
    ))
}
