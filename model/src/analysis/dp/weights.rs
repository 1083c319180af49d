//! Inverse probability weights, which let the complete rows stand for the others.
//!
//! A regression does not mind if completeness depends on its terms. So a row's weight is its probability of being
//! complete had it the outcome that its terms predict, over its probability as it is. Such stabilised weights stay near
//! one, and need little room in the clipping.

use serde::{Deserialize, Serialize};

use super::iterate::Iterate;
use crate::analysis::design::{Factor, Formula};
use crate::data::{ColumnIndex, Row, Schema};
use crate::math::glm::Family;
use crate::math::kernels::dot;

/// The clipping leaves room for the weight of a row that is so many standard deviations less likely to be complete.
const UNLIKELY_DEVIATIONS: f64 = 2.3;
/// The clipping leaves no room for a larger weight than this.
const MAX_WEIGHT: f64 = 4.0;

/// The logistic regression of being complete.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct CompletenessModel {
    pub(super) columns: Vec<ColumnIndex>,
    pub(super) coefficients: Vec<f64>,
    /// The share of the rows that are complete.
    pub(super) share: f64,
    /// The factor on the regression's sampling variance. Standard errors that take the weights as known are large
    /// enough while those have less noise than sampling error. Beyond that, variances grow by the ratio.
    pub(super) inflation: f64,
}

/// The terms of the model of completeness after its intercept. Each factor's position is its column in the table.
pub(super) fn completeness_factors(schema: &Schema, columns: &[ColumnIndex]) -> Vec<Factor> {
    columns
        .iter()
        .flat_map(|&column| Factor::all(column.0, &schema.columns[column], 1, 1))
        .map(|(_, factor)| factor)
        .collect()
}

/// The values of the `factors` in a `row`, with the intercept; `None` if one is missing.
pub(super) fn completeness_terms(factors: &[Factor], row: &Row) -> Option<Vec<f64>> {
    let values = factors.iter().map(|factor| factor.value(&row.raw));
    [1.0].into_iter().chain(values).map(|value| value.is_finite().then_some(value)).collect()
}

impl CompletenessModel {
    /// The terms that are not the `formula`'s covariates, with their coefficients, and whether each is the outcome and
    /// not a surrogate.
    fn tilting_terms<'a>(
        &'a self,
        formula: &'a Formula,
        factors: &'a [Factor],
    ) -> impl Iterator<Item = (usize, f64, bool)> {
        let positions = factors
            .iter()
            .map(|factor| formula.columns.iter().position(|column| column.0 == factor.position));
        (1..)
            .zip(positions)
            .filter(|(_, position)| matches!(position, None | Some(0)))
            .map(|(term, position)| (term, self.coefficients[term], position.is_some()))
    }

    /// The weight of a row with these `terms`, whose outcome is predicted to be `expected`.
    pub(super) fn weight(&self, formula: &Formula, factors: &[Factor], terms: &[f64], expected: f64) -> f64 {
        let tilt = |(term, coefficient, is_outcome): (usize, f64, bool)| {
            coefficient * (terms[term] - if is_outcome { expected } else { 0.0 })
        };
        let (log_odds, tilt) =
            (dot(&self.coefficients, terms), self.tilting_terms(formula, factors).map(tilt).sum::<f64>());
        Family::Logistic.response(log_odds - tilt).0 / Family::Logistic.response(log_odds).0
    }

    /// The largest weight that the clipping leaves room for.
    pub(super) fn max_weight(&self, formula: &Formula, schema: &Schema, iterate: &Iterate) -> f64 {
        let (factors, outcome_range) = (
            completeness_factors(schema, &self.columns),
            if iterate.family == Family::Linear { UNLIKELY_DEVIATIONS * iterate.residual_sd } else { 1.0 },
        );
        let tilts = self.tilting_terms(formula, &factors).map(|(_, coefficient, is_outcome)| {
            coefficient * if is_outcome { outcome_range } else { UNLIKELY_DEVIATIONS }
        });
        (self.share + (1.0 - self.share) * tilts.fold(0.0, f64::hypot).exp()).clamp(1.0, MAX_WEIGHT)
    }
}
