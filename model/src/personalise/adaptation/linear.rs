//! The linear part of an adjustment: a number's level and slopes, or a shift of each category's score.

use nalgebra::{DMatrix, DVector};

use super::inputs::FIELD_TERMS;
use super::loss::cross_entropy;
use super::samples::{AdaptationSamples, FieldSamples};
use crate::math::glm::{Block, Family, Newton, Penalty, Ridge};

/// The ranges of the ridge penalties, in rows' worth of information. The marginal likelihood chooses within
/// them.
const FIELD_TERM_PENALTY: Penalty = Penalty { least: 1e-4, most: 1e7 };
const SLOPES_PENALTY: Penalty = Penalty { least: 1.0, most: 1e7 };
/// Slopes need so many rows for each covariate.
const ROWS_PER_SLOPE: usize = 1;
/// The prior precision of a shift of a category's score.
const SHIFT_PRECISION: f64 = 0.25;
/// The number of Newton steps for the shifts.
const SHIFT_STEPS: usize = 12;
const LARGEST_STEP: f64 = 1.5;
/// Moving all categories at once counts each row twice, so only this part of such a step is taken.
const MULTINOMIAL_DAMPING: f64 = 0.7;
/// Chance alone gains half a unit of log-likelihood for each free shift. This much is discounted.
const SHIFT_COST: f64 = 1.0;

/// The fitted linear part of one field's adjustment.
pub(super) struct LinearPart {
    pub(super) coefficients: Vec<f64>,
    /// Each sample's scores after the fit. For a number they are leave-one-out predictions.
    pub(super) scores: Vec<f64>,
}

/// A ridge regression of a number's errors, shrunk as far as leave-one-out cross-validation says.
pub(super) fn fit_slopes(samples: &AdaptationSamples, of_field: FieldSamples) -> Option<LinearPart> {
    let (rows, covariates) = (of_field.cells.len(), samples.covariates.first()?.len());
    let used = if rows >= ROWS_PER_SLOPE * covariates { covariates } else { 0 };
    let mut terms = DMatrix::<f64>::zeros(FIELD_TERMS + used, rows);
    for (mut terms, cell) in terms.column_iter_mut().zip(of_field.cells) {
        let values = cell.terms.iter().chain(&samples.covariates[cell.view]);
        terms.iter_mut().zip(values).for_each(|(term, &value)| *term = value.into());
    }
    let mut means = terms.column_mean();
    means[0] = 0.0;
    terms.column_iter_mut().for_each(|mut terms| terms -= &means);
    let errors = of_field
        .cells
        .iter()
        .zip(of_field.scores)
        .map(|(cell, &predicted)| cell.truth - f64::from(predicted));
    let errors = DVector::from_iterator(rows, errors);
    let newton = Newton {
        rows: rows as f64,
        squared_error: errors.norm_squared(),
        score: &terms * &errors,
        information: &terms * terms.transpose(),
    };
    let mut blocks = vec![Block { terms: 1, penalty: FIELD_TERM_PENALTY }; FIELD_TERMS];
    blocks.push(Block { terms: used, penalty: SLOPES_PENALTY });
    let mut ridge = Ridge { coefficients: vec![0.0; terms.nrows()], inverse: Vec::new() };
    ridge.step(Family::Linear, &newton, &blocks)?;

    let left_out = |(terms, &error): (&[f64], &f64)| ridge.predict(Family::Linear, terms, Some(error));
    let left_out =
        DVector::from_iterator(rows, terms.as_slice().chunks_exact(terms.nrows()).zip(&errors).map(left_out));
    let shrinkage = shrinkage_factor(left_out.iter().copied().zip(errors.iter().copied()));
    let mut coefficients = DVector::from_vec(ridge.coefficients) * shrinkage;
    coefficients[0] -= coefficients.dot(&means);
    Some(LinearPart {
        coefficients: coefficients.resize_vertically(FIELD_TERMS + covariates, 0.0).data.into(),
        scores: of_field
            .scores
            .iter()
            .zip(&left_out)
            .map(|(&predicted, change)| f64::from(predicted) + shrinkage * change)
            .collect(),
    })
}

/// The multiple of the changes, from 0 to 1, that best explains the errors, less what chance would give.
fn shrinkage_factor(changes_and_errors: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (mut agreement, mut size, mut noise) = (0.0, 1e-12, 0.0);
    for (change, error) in changes_and_errors {
        agreement += change * error;
        size += change * change;
        noise += (change * (error - change)).powi(2);
    }
    let signal = agreement.max(0.0).powi(2);
    (agreement / size).clamp(0.0, 1.0) * signal / (signal + noise + 1e-300)
}

/// Estimates how much commoner each category is at this site than the shared model expects.
pub(super) fn fit_shifts(of_field: FieldSamples, score_count: usize) -> LinearPart {
    let shifted = |shifts: &[f64]| -> Vec<f64> {
        of_field
            .scores
            .iter()
            .zip(shifts.iter().cycle())
            .map(|(&score, shift)| f64::from(score) + shift)
            .collect()
    };
    let (mut shifts, mut derivatives) = (vec![0.0; score_count], vec![[0.0; 2]; score_count]);
    let mut losses = Vec::new();
    for _ in 0..SHIFT_STEPS {
        let mut totals: Vec<_> =
            shifts.iter().map(|shift| [-SHIFT_PRECISION * shift, SHIFT_PRECISION]).collect();
        let mut total = 0.0;
        for (cell, scores) in of_field.cells.iter().zip(shifted(&shifts).chunks_exact(score_count)) {
            total += cross_entropy(cell.truth, scores, &mut derivatives);
            for (sums, in_score) in totals.iter_mut().zip(&derivatives) {
                *sums = [sums[0] + f64::from(in_score[0]), sums[1] + f64::from(in_score[1])];
            }
        }
        losses.push(total);
        let damping = if score_count > 1 { MULTINOMIAL_DAMPING } else { 1.0 };
        for (shift, [descent, curvature]) in shifts.iter_mut().zip(totals) {
            *shift += damping * (descent / curvature).clamp(-LARGEST_STEP, LARGEST_STEP);
        }
    }
    let gain = (losses[0] - losses[SHIFT_STEPS - 1]).max(1e-9);
    let shrinkage = (1.0 - SHIFT_COST * (score_count - 1).max(1) as f64 / gain).max(0.0);
    shifts.iter_mut().for_each(|shift| *shift *= shrinkage);
    LinearPart { scores: shifted(&shifts), coefficients: shifts }
}
