//! Pooling a regression's estimates over the imputations.

use super::estimate::Estimate;
use crate::analysis::design::Formula;
use crate::results::{Coefficient, Fitted};

/// The variance that the secret weights add to a `term`'s coefficient, on average over the `estimates`.
pub(crate) fn noise(estimates: &[Estimate], term: usize) -> f64 {
    estimates.iter().map(|estimate| estimate.noise(term)).sum::<f64>() / estimates.len().max(1) as f64
}

/// The variance of a `term`'s coefficient in one completed table, on average over the `estimates`.
pub(crate) fn within_variance(formula: &Formula, estimates: &[Estimate], term: usize) -> Option<f64> {
    estimates
        .iter()
        .map(|estimate| Some(estimate.result(formula).ok()?[1][term] / estimates.len() as f64))
        .sum()
}

/// The part of the weights' variance that Rubin's rules would miss. A fresh factor scatters the imputations' `values` by as much as the
/// lasting one moves them all, so their variance between imputations may hold it already.
fn missed_noise(noise: f64, values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let between =
        values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (values.len() - 1).max(1) as f64;
    (noise - between).max(0.0)
}

/// Pools the estimates of all imputations. If one of them failed, so does the result: the rest would be a biased
/// choice.
pub(crate) fn pool(formula: &Formula, estimates: &[Estimate]) -> Fitted {
    let Some(first) = estimates.first() else { return Fitted::default() };
    let unpooled = Fitted { rows: first.rows as u64, ..Fitted::default() };
    let complete_degrees = first.statistics.degrees_of_freedom.unwrap_or(first.rows - formula.len() as f64);
    let pooled = || {
        let results =
            estimates.iter().map(|estimate| estimate.result(formula)).collect::<Result<Vec<_>, _>>()?;
        if estimates.iter().any(|estimate| estimate.references != first.references) {
            return Err(
                "A column's first label is so rare that some draws lack it; put a common one first under [ordinal].",
            );
        }
        let events = formula.has_events().then_some(first.statistics.events as u64);
        let mut fitted = Fitted { events, ..unpooled.clone() };
        for (term, name) in
            formula.terms.iter().map(|term| &term.name).enumerate().skip(formula.is_by_site().into())
        {
            if first.references.contains(&term) {
                fitted.references.push(name.clone());
                continue;
            }
            if estimates.iter().any(|estimate| estimate.absent.contains(&term)) {
                fitted.withheld.push(name.clone());
                continue;
            }
            fitted.separated.extend(
                estimates.iter().any(|estimate| estimate.separated.contains(&term)).then(|| name.clone()),
            );
            let missed = missed_noise(
                noise(estimates, term),
                &Vec::from_iter(results.iter().map(|[coefficients, _]| coefficients[term])),
            );
            let draws =
                Vec::from_iter(results.iter().map(|[coefficients, variances]| {
                    (coefficients[term], variances[term].max(0.0) + missed)
                }));
            let coefficient = Coefficient::pooled(name, &draws, complete_degrees);
            fitted
                .coefficients
                .push(coefficient.map_err(|_| "A coefficient is not finite; give its column another unit.")?);
        }
        Ok(fitted)
    };
    pooled().unwrap_or_else(|problem: &str| Fitted { problem: Some(problem.to_owned()), ..unpooled.clone() })
}
