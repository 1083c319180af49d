//! How a regression's results depend on the shifts that `[not_at_random]` assumes.

use serde::{Deserialize, Serialize};

use super::{Coefficient, Fitted};

/// The regression is fitted at these multiples of the plan's shifts. The first gives the planned fit.
pub(crate) const MULTIPLES: [f64; 9] = [1.0, -2.0, -1.0, 0.0, 0.5, 1.5, 2.0, 3.0, 4.0];

/// A regression over a range of assumed shifts, which all grow together.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sensitivity {
    /// Each column, with the shift that the plan assumes.
    pub shifts: Vec<(String, f64)>,
    /// The multiples of those that were tried, in rising order.
    pub multiples: Vec<f64>,
    /// One for each coefficient.
    pub terms: Vec<TermSensitivity>,
}

/// One coefficient over the range of shifts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TermSensitivity {
    /// As in [`Coefficient::term`].
    pub term: String,
    /// One for each multiple.
    pub coefficients: Vec<Coefficient>,
    /// The multiple nearest to zero at which the interval includes no effect, interpolated; `None` if none that was tried.
    pub tipping_point: Option<f64>,
}

fn tipping_point(multiples: &[f64], coefficients: &[Coefficient]) -> Option<f64> {
    let start = multiples.iter().position(|&own| own == 0.0)?;
    let is_positive = coefficients[start].estimate > 0.0;
    let margin = |place: usize| {
        if is_positive { coefficients[place].interval.0 } else { -coefficients[place].interval.1 }
    };
    if margin(start) <= 0.0 {
        return Some(0.0);
    }
    let between = |inner: usize, outer: usize| {
        multiples[inner]
            + (multiples[outer] - multiples[inner]) * margin(inner) / (margin(inner) - margin(outer))
    };
    let up = (start..multiples.len()).find(|&own| margin(own) <= 0.0).map(|own| between(own - 1, own));
    let down = (0..start).rfind(|&own| margin(own) <= 0.0).map(|own| between(own + 1, own));
    up.into_iter().chain(down).min_by(|a, b| a.abs().total_cmp(&b.abs()))
}

impl Sensitivity {
    /// From the `planned` fit, and those at the other [`MULTIPLES`].
    pub(super) fn new(
        shifts: &[(String, f64)],
        planned: &Fitted,
        others: impl Iterator<Item = Fitted>,
    ) -> Option<Self> {
        let mut all = Vec::from_iter(MULTIPLES.into_iter().zip([planned.clone()].into_iter().chain(others)));
        all.retain(|own| own.1.problem.is_none());
        all.sort_by(|a, b| a.0.total_cmp(&b.0));
        let multiples = Vec::from_iter(all.iter().map(|own| own.0));
        let term = |Coefficient { term, .. }: &Coefficient| {
            let coefficients: Vec<_> =
                all.iter().map(|own| own.1.coefficient(term).cloned()).collect::<Option<_>>()?;
            Some(TermSensitivity {
                term: term.clone(),
                tipping_point: tipping_point(&multiples, &coefficients),
                coefficients,
            })
        };
        let terms = Vec::from_iter(planned.coefficients.iter().filter_map(term));
        (all.len() > 1 && !terms.is_empty()).then(|| Self { shifts: shifts.to_vec(), multiples, terms })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tipping_point_is_where_the_nearer_end_of_the_interval_meets_zero() {
        let found = |estimate: fn(f64) -> f64| {
            let own = |&multiple: &f64| {
                Coefficient::pooled("x", &[(estimate(multiple), 1.0)], f64::INFINITY).unwrap()
            };
            tipping_point(&MULTIPLES[1..], &Vec::from_iter(MULTIPLES[1..].iter().map(own)))
                .map(|own| (100.0 * own).round() / 100.0)
        };
        assert_eq!(found(|own| 4.0 - own), Some(2.04));
        assert_eq!(found(|own| -3.0 - own), Some(-1.04));
        // The interval jumps over zero between two shifts.
        assert_eq!(found(|own| 10.0 - 40.0 * own), Some(0.2));
        assert_eq!([found(|own| 1.0 + own), found(|_| 5.0)], [Some(0.0), None]);
    }
}
