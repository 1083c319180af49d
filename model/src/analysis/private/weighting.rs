//! Weights that let the complete rows stand for the others.
//!
//! A regression does not mind if completeness depends on its terms. So a row's weight is its chance of being complete had it
//! the outcome that its terms predict, over its chance as it is. Such weights stay near one, and need little room.

use serde::{Deserialize, Serialize};

use super::Formula;
use super::point::Point;
use crate::analysis::terms::Factor;
use crate::data::{ColumnIndex, Row, Schema};
use crate::math::glm::Family;
use crate::math::kernels::dot;

/// Room is made for the weight of a row that is so many standard deviations less likely to be complete, up to the second.
const UNLIKELY: f64 = 2.3;
const HEAVIEST: f64 = 4.0;

/// The logistic regression of being complete.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Weighting {
    pub(super) columns: Vec<ColumnIndex>,
    pub(super) coefficients: Vec<f64>,
    /// Of the rows that are complete.
    pub(super) share: f64,
    /// Errors that take the weights as known are large enough while those have less noise than sampling error. Beyond
    /// that, variances grow by the ratio.
    pub(super) inflation: f64,
}

/// The terms of that regression after its intercept. Each one's place is its column.
pub(super) fn factors(schema: &Schema, columns: &[ColumnIndex]) -> Vec<Factor> {
    columns.iter().flat_map(|&own| Factor::all(own.0, &schema.columns[own], 1, 1)).map(|own| own.1).collect()
}

/// With the intercept; `None` if the row has a gap in them.
pub(super) fn terms(factors: &[Factor], row: &Row) -> Option<Vec<f64>> {
    let values = factors.iter().map(|own| own.value(&row.raw));
    [1.0].into_iter().chain(values).map(|own| own.is_finite().then_some(own)).collect()
}

impl Weighting {
    /// The terms that are not the `formula`'s, with their coefficients, and whether each is the outcome and not a surrogate.
    fn others<'a>(
        &'a self,
        formula: &'a Formula,
        factors: &'a [Factor],
    ) -> impl Iterator<Item = (usize, f64, bool)> {
        let places =
            factors.iter().map(|own| formula.columns.iter().position(|column| column.0 == own.place));
        (1..)
            .zip(places)
            .filter(|own| matches!(own.1, None | Some(0)))
            .map(|(term, place)| (term, self.coefficients[term], place.is_some()))
    }

    /// Of a row with these `terms`, whose outcome is `expected`.
    pub(super) fn weight(&self, formula: &Formula, factors: &[Factor], terms: &[f64], expected: f64) -> f64 {
        let tilt = |(term, coefficient, is_outcome): (usize, f64, bool)| {
            coefficient * (terms[term] - if is_outcome { expected } else { 0.0 })
        };
        let (log_odds, tilt) =
            (dot(&self.coefficients, terms), self.others(formula, factors).map(tilt).sum::<f64>());
        Family::Logistic.response(log_odds - tilt).0 / Family::Logistic.response(log_odds).0
    }

    /// The weight to make room for.
    pub(super) fn heaviest(&self, formula: &Formula, schema: &Schema, point: &Point) -> f64 {
        let (factors, of_outcome) = (
            factors(schema, &self.columns),
            if point.family == Family::Linear { UNLIKELY * point.deviation } else { 1.0 },
        );
        let tilts = self
            .others(formula, &factors)
            .map(|(_, own, is_outcome)| own * if is_outcome { of_outcome } else { UNLIKELY });
        (self.share + (1.0 - self.share) * tilts.fold(0.0, f64::hypot).exp()).clamp(1.0, HEAVIEST)
    }
}
