//! The shared model of a private study: one Gaussian, fitted in a few steps.
//!
//! Each step whitens the rows by the fit so far, so that the noise is small beside even the tightest relation (Biswas et al.,
//! 2020). For the covariance a row counts by its direction alone (Tyler, 1987), so that no budget goes on room for outliers.

use nalgebra::{DMatrix, DVector};

use super::Census;
use crate::data::{Kind, Layout, Rows};
use crate::error::{Error, well_formed};
use crate::fit::Fit;
use crate::impute::{Model, Prepared};
use crate::math::symmetric::{add_outer, map_eigenvalues, softly_above, unpacked};
use crate::math::triangle;
use crate::mixture::{Covariates, Search};
use crate::sums::{Noisy, clipping, mean_of_rows};

/// Each one's share of the budget.
pub(super) const STEPS: [f64; 4] = [0.15, 0.2, 0.25, 0.4];
/// The shares of a step's budget: for the mean, the overall size, and the shape.
const PARTS: [f64; 3] = [0.1, 0.02, 0.88];
/// Over the usual length of a whitened row, and over its square.
const LONGEST_ROW: f64 = 1.3;
const LARGEST_SQUARE: f64 = 4.0;
/// How much the earlier steps count against the latest, budget for budget. They were whitened less well.
const MEMORY: f64 = 0.4;
/// However seldom two covariates meet, a step treats them as meeting in this share of the rows. If they always meet, it
/// overshoots by no more than the second.
const LEAST_INFORMATION: f64 = 0.25;
const OVERSHOOT: f64 = 1.4;
/// No step shrinks a variance much below this share of itself.
const LEAST_FLOOR: f64 = 0.1;
const LEAST_VARIANCE: f64 = 1e-6;
const LONGEST_STEP: f64 = 3.0;
/// Covariates are taken while the noise in the eigenvalues stays below this: numbers, and then labels.
const NOISE_OF_NUMBERS: f64 = 0.6;
const NOISE_OF_LABELS: f64 = 0.25;
/// A rarer label would count as an outlier.
const RAREST_LABEL: f64 = 0.05;

/// Chooses the covariates that the `budget` can pay for, and starts them independent.
pub(super) fn start(fit: &mut Fit, census: &Census, budget: f64) {
    let mut covariates = Covariates::choose(&fit.draft.schema, None, &fit.analysed_columns());
    let (schema, layout) = (&fit.draft.schema, Layout::new(&fit.draft.schema));
    let mut taken = 0f64;
    covariates.retain(|own| {
        let noise = census.noise_at(budget) * (taken + 1.0).powf(1.5) / census.patients;
        let shares = schema.columns[layout.fields[own.field].column].shares();
        let is_kept = match own.label() {
            Some(label) => shares[label] >= RAREST_LABEL && noise < NOISE_OF_LABELS,
            None => noise < NOISE_OF_NUMBERS,
        };
        taken += f64::from(is_kept);
        is_kept
    });
    let draft = &mut fit.draft;
    draft.components = if covariates.is_empty() { Vec::new() } else { Search::start(covariates.len()) };
    draft.covariates = covariates;
    draft.blend_nothing();
}

/// For each covariate, the share of patients who have it.
fn shares(model: &Model, census: &Census) -> Vec<f64> {
    let layout = Layout::new(&model.schema);
    model.covariates.iter().map(|own| census.share(layout.fields[own.field].column)).collect()
}

/// How many covariates a row usually has, if they have these `shares`.
fn count_of(shares: &[f64]) -> f64 {
    shares.iter().sum::<f64>().max(1.0)
}

pub(super) fn expected_count(model: &Model, census: &Census) -> f64 {
    count_of(&shares(model, census))
}

pub(super) fn len(model: &Model) -> usize {
    model.covariates.len() + 1 + triangle(model.covariates.len())
}

/// What each of the [`PARTS`] is divided by, where a row usually has `count` covariates.
fn units(count: f64) -> [f64; 3] {
    let [mean, size, shape] = PARTS.map(f64::sqrt);
    [LONGEST_ROW * count.sqrt() / mean, LARGEST_SQUARE / 2.0 / size, count / shape]
}

fn moments(model: &Model) -> (DVector<f64>, DMatrix<f64>) {
    let (own, size) = (&model.components[0], model.covariates.len());
    (DVector::from_column_slice(&own.mean), DMatrix::from_column_slice(size, size, &own.covariance))
}

/// The gradient of a row's likelihood, in whitened terms.
pub(super) struct Score<'m> {
    prepared: Prepared<'m>,
    mean: DVector<f64>,
    whitening: DMatrix<f64>,
    count: f64,
}

impl<'m> Score<'m> {
    pub(super) fn new(prepared: Prepared<'m>, count: f64) -> Result<Self, Error> {
        well_formed(prepared.model.components.len() == 1, "subgroups")?;
        let (mean, covariance) = moments(prepared.model);
        Ok(Self { mean, whitening: map_eigenvalues(covariance, |own| own.sqrt().recip()), prepared, count })
    }

    /// A row, whitened with its gaps at their expectations; and a basis of the directions that its gaps leave unknown.
    fn whitened(&self, point: impl Iterator<Item = f64>) -> (DVector<f64>, Vec<DVector<f64>>) {
        let (mut row, mut unknown) = (DVector::zeros(self.mean.len()), Vec::<DVector<f64>>::new());
        let without = |mut vector: DVector<f64>, basis: &[DVector<f64>]| {
            basis.iter().for_each(|own| vector.axpy(-own.dot(&vector), own, 1.0));
            vector
        };
        for ((value, mean), direction) in point.zip(&self.mean).zip(self.whitening.column_iter()) {
            if value.is_nan() {
                unknown.push(without(direction.into_owned(), &unknown).normalize());
            } else {
                row.axpy(value - mean, &direction, 1.0);
            }
        }
        (without(row, &unknown), unknown)
    }

    pub(super) fn writer(&self, rows: &Rows) -> impl FnMut(&[u32], &mut [f64]) {
        let (size, [of_mean, of_size, of_shape]) = (self.mean.len(), units(self.count));
        let add = move |row: u32, out: &mut [f64]| {
            let example = self.prepared.case(rows.row(row)).example;
            let (row, unknown) = self.whitened(self.prepared.model.covariates.point(&example));
            let (count, squares) = ((size - unknown.len()) as f64, row.norm_squared().max(f64::MIN_POSITIVE));
            if count == 0.0 {
                return false;
            }
            let factor = clipping(squares / (LONGEST_ROW.powi(2) * self.count)) / of_mean;
            out.iter_mut().zip(&row).for_each(|(cell, value)| *cell += factor * value);
            out[size] += ((squares / count).min(LARGEST_SQUARE) - 1.0) / of_size;
            // The row's outer product at its usual length, less what that is on average.
            let (shape, factor) =
                (&mut out[size + 1..], clipping(count * (count - 1.0) / self.count.powi(2)) / of_shape);
            add_outer(shape, row.as_slice(), factor * count / squares);
            unknown.iter().for_each(|own| add_outer(shape, own.as_slice(), factor));
            (0..size).for_each(|own| shape[triangle(own) + own] -= factor);
            true
        };
        move |patient, out| mean_of_rows(patient, out, add)
    }
}

/// Takes the step that follows so many `done`.
pub(super) fn absorb(model: &mut Model, census: &Census, done: usize, Noisy { cells, noise }: Noisy) {
    let (mean, covariance) = moments(model);
    let shares = shares(model, census);
    let count = count_of(&shares);
    let (size, [of_mean, of_size, of_shape]) = (mean.len(), units(count).map(|own| own / census.patients));
    let gain = STEPS[done] / (STEPS[done] + MEMORY * STEPS[..done].iter().sum::<f64>());
    let information = DMatrix::from_fn(size, size, |row, column| {
        let (a, b) = (shares[row], shares[column]);
        LEAST_INFORMATION.max(if row == column { a } else { (a * b).max(a.min(b) / OVERSHOOT) })
    });
    // Directions alone tell this much less than whole rows do.
    let of_shape = of_shape * (count + 2.0) / count;
    let change = unpacked(&cells[size + 1..], size).component_div(&information) * gain * of_shape;
    let floor = (noise * of_shape / information.mean() * (size as f64 / 2.0).sqrt()).max(LEAST_FLOOR);
    let shape = map_eigenvalues(change, |own| softly_above(1.0 + own.min(LONGEST_STEP), floor));
    let growth =
        (1.0 + cells[size] * of_size).clamp(LEAST_FLOOR, LARGEST_SQUARE) * size as f64 / shape.trace();
    let shift =
        DVector::from_column_slice(&cells[..size]).component_div(&information.diagonal()) * gain * of_mean;

    let root = map_eigenvalues(covariance, f64::sqrt);
    let mean = mean + &root * shift.map(|own| own.clamp(-LONGEST_STEP, LONGEST_STEP));
    let covariance = map_eigenvalues(&root * shape * &root * growth, |own| own.max(LEAST_VARIANCE));
    (model.components[0].mean, model.components[0].covariance) = (mean.data.into(), covariance.data.into());
    if done + 1 == STEPS.len() {
        rescale(model);
    }
}

/// Moves the numbers' means and variances into their scales. The labels' are known from their shares.
fn rescale(model: &mut Model) {
    let ((mean, covariance), layout) = (moments(model), Layout::new(&model.schema));
    let variances = covariance.diagonal();
    for ((own, &mean), &variance) in model.covariates.iter().zip(&mean).zip(&variances) {
        if let Kind::Continuous(scale) = &mut model.schema.columns[layout.fields[own.field].column].kind {
            scale.refine(mean, variance);
            scale.mean = scale.moments(0.0, 1.0).0;
        }
    }
    let deviations = variances.map(f64::sqrt);
    model.components[0].mean.fill(0.0);
    model.components[0].covariance =
        covariance.component_div(&(&deviations * deviations.transpose())).data.into();
}
