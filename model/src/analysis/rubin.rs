//! Rubin's rules (1987), with the degrees of freedom of Barnard and Rubin (1999).

use statrs::distribution::{ContinuousCDF, StudentsT};

use super::{Coefficient, Estimate, Fitted, Formula};
use crate::error::Error;
use crate::math::Z95;
use crate::math::glm::Family;

/// Beyond this the t quantile is the normal one to five digits, and slow to find.
const MANY_DEGREES: f64 = 1e6;
/// Stands for infinitely many.
const MOST_DEGREES: f64 = 1e12;

impl Coefficient {
    /// Pools one term by Rubin's rules. `draws` holds each draw's estimate and its variance. `complete` is the degrees of
    /// freedom of one fit, such as its rows less its coefficients, and may be infinite.
    ///
    /// ```
    /// let pooled = htree_model::Coefficient::pooled("dose", &[(1.0, 0.04), (1.4, 0.05), (0.9, 0.06)], 200.0)?;
    /// assert!((pooled.estimate - 1.1).abs() < 1e-9 && pooled.standard_error > 0.05f64.sqrt());
    /// # Ok::<(), htree_model::Error>(())
    /// ```
    pub fn pooled(term: &str, draws: &[(f64, f64)], complete: f64) -> Result<Self, Error> {
        let is_sound =
            |&(estimate, variance): &(f64, f64)| (estimate.powi(2) + variance).is_finite() && variance >= 0.0;
        if !(complete > 0.0 && !draws.is_empty() && draws.iter().all(is_sound)) {
            return Err(Error::Unusable(format!(
                "{term:?} cannot be pooled; give at least one finite estimate, no negative variance, and positive degrees of freedom"
            )));
        }
        let (count, complete) = (draws.len() as f64, complete.min(MOST_DEGREES));
        let (estimate, within) = draws
            .iter()
            .fold((0.0, 0.0), |(a, b), (estimate, variance)| (a + estimate / count, b + variance / count));
        let (mut total, mut degrees_of_freedom, mut missing_information) = (within, complete, 0.0);
        if draws.len() > 1 {
            let between = (1.0 + 1.0 / count)
                * draws.iter().map(|(own, _)| (own - estimate).powi(2)).sum::<f64>()
                / (count - 1.0);
            total += between;
            let share = between / total.max(f64::MIN_POSITIVE);
            let observed = (complete + 1.0) / (complete + 3.0) * complete * (1.0 - share);
            degrees_of_freedom = (share * share / (count - 1.0) + observed.recip()).recip().max(1.0);
            missing_information = share + (1.0 - share) * 2.0 / (degrees_of_freedom + 3.0);
        }
        let t =
            StudentsT::new(0.0, 1.0, degrees_of_freedom).ok().filter(|_| degrees_of_freedom < MANY_DEGREES);
        let reach = t.map_or(Z95, |t| t.inverse_cdf(0.975)) * total.sqrt();
        Ok(Self {
            term: term.to_owned(),
            estimate,
            standard_error: total.sqrt(),
            degrees_of_freedom,
            interval: (estimate - reach, estimate + reach),
            missing_information,
        })
    }
}

/// One result from the estimates of all draws. If one of them failed, the rest would be a biased choice.
pub(super) fn pool(formula: &Formula, estimates: &[Estimate]) -> Fitted {
    let Some(first) = estimates.first() else { return Fitted::default() };
    let unpooled = Fitted { rows: first.rows as u64, ..Fitted::default() };
    let complete = first.outline.degrees_of_freedom.unwrap_or(first.rows - formula.len() as f64);
    let pooled = || {
        let results = estimates.iter().map(|own| own.result(formula)).collect::<Result<Vec<_>, _>>()?;
        if estimates.iter().any(|own| own.references != first.references) {
            return Err(
                "A column's first label is so rare that some draws lack it; put a common one first under [ordinal].",
            );
        }
        let events =
            matches!(formula.family, Family::Logistic | Family::Cox).then_some(first.outline.events as u64);
        let mut fitted = Fitted { events, ..unpooled.clone() };
        for (term, name) in
            formula.terms.iter().map(|own| &own.name).enumerate().skip(formula.is_by_site().into())
        {
            if first.references.contains(&term) {
                fitted.references.push(name.clone());
                continue;
            }
            if estimates.iter().any(|own| own.absent.contains(&term)) {
                fitted.withheld.push(name.clone());
                continue;
            }
            fitted
                .separated
                .extend(estimates.iter().any(|own| own.separated.contains(&term)).then(|| name.clone()));
            let draws =
                Vec::from_iter(results.iter().map(|[own, variances]| (own[term], variances[term].max(0.0))));
            let own = Coefficient::pooled(name, &draws, complete);
            fitted
                .coefficients
                .push(own.map_err(|_| "A coefficient is not finite; give its column another unit.")?);
        }
        Ok(fitted)
    };
    pooled().unwrap_or_else(|problem: &str| Fitted { problem: Some(problem.to_owned()), ..unpooled.clone() })
}
