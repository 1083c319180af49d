//! Levels and slopes.

use nalgebra::{DMatrix, DVector};

use super::boosting::Loss;
use super::samples::{FieldSamples, OWN_TERMS, Samples};
use crate::math::glm::{Block, Family, Newton, Penalty, Ridge};

/// In rows' worth of information. The evidence chooses within these ranges.
const OWN_PENALTY: Penalty = Penalty { least: 1e-4, most: 1e7 };
const SLOPES_PENALTY: Penalty = Penalty { least: 1.0, most: 1e7 };
/// Slopes need so many rows for each covariate.
const ROWS_PER_SLOPE: usize = 1;
/// A shift of the labels' scores has the prior variance of one over this.
const SHIFT_PRECISION: f64 = 0.25;
const SHIFT_STEPS: usize = 12;
const LARGEST_STEP: f64 = 1.5;
/// Moving all labels at once counts each row twice, so only this part of such a step is taken.
const RATE_OF_SEVERAL: f64 = 0.7;
/// Chance alone gains half a unit of log-likelihood for each free shift. This much is discounted.
const PRICE_OF_A_SHIFT: f64 = 1.0;

pub(super) struct Linear {
    pub(super) coefficients: Vec<f64>,
    /// Each sample's scores after the fit; for a number, after one that left the sample out.
    pub(super) scores: Vec<f64>,
}

/// A ridge regression of a number's errors, scaled down as far as leaving each row out says.
pub(super) fn slopes(samples: &Samples, own: FieldSamples) -> Option<Linear> {
    let (rows, covariates) = (own.cells.len(), samples.covariates.first()?.len());
    let used = if rows >= ROWS_PER_SLOPE * covariates { covariates } else { 0 };
    let mut terms = DMatrix::<f64>::zeros(OWN_TERMS + used, rows);
    for (mut terms, cell) in terms.column_iter_mut().zip(own.cells) {
        let values = cell.terms.iter().chain(&samples.covariates[cell.view]);
        terms.iter_mut().zip(values).for_each(|(term, &value)| *term = value.into());
    }
    let mut means = terms.column_mean();
    means[0] = 0.0;
    terms.column_iter_mut().for_each(|mut terms| terms -= &means);
    let errors = own.cells.iter().zip(own.scores).map(|(cell, &guess)| cell.truth - f64::from(guess));
    let errors = DVector::from_iterator(rows, errors);
    let newton = Newton {
        rows: rows as f64,
        squared_error: errors.norm_squared(),
        score: &terms * &errors,
        information: &terms * terms.transpose(),
    };
    let mut blocks = vec![Block { terms: 1, penalty: OWN_PENALTY }; OWN_TERMS];
    blocks.push(Block { terms: used, penalty: SLOPES_PENALTY });
    let mut ridge = Ridge { coefficients: vec![0.0; terms.nrows()], inverse: Vec::new() };
    ridge.step(Family::Linear, &newton, &blocks)?;

    let left_out = |(terms, &error): (&[f64], &f64)| ridge.predict(Family::Linear, terms, Some(error));
    let left_out =
        DVector::from_iterator(rows, terms.as_slice().chunks_exact(terms.nrows()).zip(&errors).map(left_out));
    let share = borne_out(left_out.iter().copied().zip(errors.iter().copied()));
    let mut coefficients = DVector::from_vec(ridge.coefficients) * share;
    coefficients[0] -= coefficients.dot(&means);
    Some(Linear {
        coefficients: coefficients.resize_vertically(OWN_TERMS + covariates, 0.0).data.into(),
        scores: own
            .scores
            .iter()
            .zip(&left_out)
            .map(|(&guess, change)| f64::from(guess) + share * change)
            .collect(),
    })
}

/// The share of the changes that best explains the errors, less what chance would give.
fn borne_out(changes_and_errors: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (mut agreement, mut size, mut noise) = (0.0, 1e-12, 0.0);
    for (change, error) in changes_and_errors {
        agreement += change * error;
        size += change * change;
        noise += (change * (error - change)).powi(2);
    }
    let certain = agreement.max(0.0).powi(2);
    (agreement / size).clamp(0.0, 1.0) * certain / (certain + noise + 1e-300)
}

/// How much commoner each label is here than the shared model expects.
pub(super) fn shifts(own: FieldSamples, loss: Loss) -> Linear {
    let shifted = |shifts: &[f64]| -> Vec<f64> {
        own.scores.iter().zip(shifts.iter().cycle()).map(|(&score, shift)| f64::from(score) + shift).collect()
    };
    let (mut shifts, mut slopes) = (vec![0.0; loss.scores()], vec![[0.0; 2]; loss.scores()]);
    let mut losses = Vec::new();
    for _ in 0..SHIFT_STEPS {
        let mut totals: Vec<_> =
            shifts.iter().map(|shift| [-SHIFT_PRECISION * shift, SHIFT_PRECISION]).collect();
        let mut total = 0.0;
        for (cell, scores) in own.cells.iter().zip(shifted(&shifts).chunks_exact(loss.scores())) {
            total += loss.at(cell.truth, scores, &mut slopes);
            for (sums, own) in totals.iter_mut().zip(&slopes) {
                *sums = [sums[0] + f64::from(own[0]), sums[1] + f64::from(own[1])];
            }
        }
        losses.push(total);
        let rate = if loss.scores() > 1 { RATE_OF_SEVERAL } else { 1.0 };
        for (shift, [pull, curvature]) in shifts.iter_mut().zip(totals) {
            *shift += rate * (pull / curvature).clamp(-LARGEST_STEP, LARGEST_STEP);
        }
    }
    let gain = (losses[0] - losses[SHIFT_STEPS - 1]).max(1e-9);
    let share = (1.0 - PRICE_OF_A_SHIFT * (loss.scores() - 1).max(1) as f64 / gain).max(0.0);
    shifts.iter_mut().for_each(|shift| *shift *= share);
    Linear { scores: shifted(&shifts), coefficients: shifts }
}
