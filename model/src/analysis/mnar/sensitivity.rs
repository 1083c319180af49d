//! A tipping-point analysis: how a regression's results depend on the shifts that `[not_at_random]` assumes.

use crate::results::{Coefficient, Fitted, Sensitivity, TermSensitivity};

/// The regression is fitted at these multiples of the plan's shifts. The first gives the planned fit.
pub(crate) const SHIFT_MULTIPLES: [f64; 9] = [1.0, -2.0, -1.0, 0.0, 0.5, 1.5, 2.0, 3.0, 4.0];

/// The multiple nearest to zero at which the interval reaches zero, by linear interpolation.
fn tipping_point(multiples: &[f64], coefficients: &[Coefficient]) -> Option<f64> {
    let start = multiples.iter().position(|&multiple| multiple == 0.0)?;
    let is_positive = coefficients[start].estimate > 0.0;
    let margin = |nth: usize| {
        if is_positive { coefficients[nth].interval.0 } else { -coefficients[nth].interval.1 }
    };
    if margin(start) <= 0.0 {
        return Some(0.0);
    }
    let between = |inner: usize, outer: usize| {
        multiples[inner]
            + (multiples[outer] - multiples[inner]) * margin(inner) / (margin(inner) - margin(outer))
    };
    let up = (start..multiples.len()).find(|&nth| margin(nth) <= 0.0).map(|nth| between(nth - 1, nth));
    let down = (0..start).rfind(|&nth| margin(nth) <= 0.0).map(|nth| between(nth + 1, nth));
    up.into_iter().chain(down).min_by(|a, b| a.abs().total_cmp(&b.abs()))
}

impl Sensitivity {
    /// Compares the `planned` fit with the `others`, which are at the remaining [`SHIFT_MULTIPLES`].
    pub(crate) fn new(
        shifts: &[(String, f64)],
        planned: &Fitted,
        others: impl Iterator<Item = Fitted>,
    ) -> Option<Self> {
        let mut fits =
            Vec::from_iter(SHIFT_MULTIPLES.into_iter().zip([planned.clone()].into_iter().chain(others)));
        fits.retain(|(_, fitted)| fitted.problem.is_none());
        fits.sort_by(|a, b| a.0.total_cmp(&b.0));
        let multiples = Vec::from_iter(fits.iter().map(|&(multiple, _)| multiple));
        let term = |Coefficient { term, .. }: &Coefficient| {
            let coefficients: Vec<_> =
                fits.iter().map(|(_, fitted)| fitted.coefficient(term).cloned()).collect::<Option<_>>()?;
            Some(TermSensitivity {
                term: term.clone(),
                tipping_point: tipping_point(&multiples, &coefficients),
                coefficients,
            })
        };
        let terms = Vec::from_iter(planned.coefficients.iter().filter_map(term));
        (fits.len() > 1 && !terms.is_empty()).then(|| Self { shifts: shifts.to_vec(), multiples, terms })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tipping_point_is_where_the_nearer_end_of_the_interval_meets_zero() {
        let found = |estimate: fn(f64) -> f64| {
            let coefficient_at = |&multiple: &f64| {
                Coefficient::pooled("x", &[(estimate(multiple), 1.0)], f64::INFINITY).unwrap()
            };
            tipping_point(
                &SHIFT_MULTIPLES[1..],
                &Vec::from_iter(SHIFT_MULTIPLES[1..].iter().map(coefficient_at)),
            )
            .map(|point| (100.0 * point).round() / 100.0)
        };
        assert_eq!(found(|multiple| 4.0 - multiple), Some(2.04));
        assert_eq!(found(|multiple| -3.0 - multiple), Some(-1.04));
        // The interval jumps over zero between two shifts.
        assert_eq!(found(|multiple| 10.0 - 40.0 * multiple), Some(0.2));
        assert_eq!([found(|multiple| 1.0 + multiple), found(|_| 5.0)], [Some(0.0), None]);
    }
}
