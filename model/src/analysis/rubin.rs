//! Rubin's rules (1987), with the degrees of freedom of Barnard and Rubin (1999).

use statrs::distribution::{ContinuousCDF, StudentsT};

use super::{Coefficient, Estimate, Fitted, Formula};
use crate::math::Z95;

/// Beyond this the t quantile is the normal one to five digits, and slow to find.
const MANY_DEGREES: f64 = 1e6;

/// `draws` holds each draw's estimate and its variance, and `complete` is one fit's degrees of freedom.
pub(super) fn coefficient(term: &str, draws: &[(f64, f64)], complete: f64) -> Coefficient {
    let count = draws.len() as f64;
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
    let t = StudentsT::new(0.0, 1.0, degrees_of_freedom).ok().filter(|_| degrees_of_freedom < MANY_DEGREES);
    let reach = t.map_or(Z95, |t| t.inverse_cdf(0.975)) * total.sqrt();
    Coefficient {
        term: term.to_owned(),
        estimate,
        standard_error: total.sqrt(),
        degrees_of_freedom,
        interval: (estimate - reach, estimate + reach),
        missing_information,
    }
}

/// One result from the estimates of all draws. If one of them failed, the rest would be a biased choice.
pub(crate) fn pool(formula: &Formula, estimates: &[Estimate]) -> Fitted {
    let rows = estimates.first().map_or(0.0, |estimate| estimate.rows);
    let mut fitted = Fitted { rows: rows as u64, ..Fitted::default() };
    match estimates.iter().map(|estimate| estimate.result(formula)).collect::<Result<Vec<_>, _>>() {
        Err(problem) => fitted.problem = Some(problem.to_owned()),
        Ok(results) => {
            for term in 0..formula.len() {
                if estimates.iter().any(|estimate| estimate.absent.contains(&term)) {
                    fitted.withheld.push(formula.name(term).to_owned());
                    continue;
                }
                let draws: Vec<_> =
                    results.iter().map(|[own, variances]| (own[term], variances[term].max(0.0))).collect();
                fitted.coefficients.push(coefficient(
                    formula.name(term),
                    &draws,
                    rows - formula.len() as f64,
                ));
            }
        }
    }
    fitted
}
