//! The shared model of a private study: one Gaussian, fitted in a few steps.
//!
//! Each step whitens the rows by the fit so far, so that the noise is small beside even the tightest relation (Biswas et al.,
//! 2020). For the covariance a row counts by its direction alone (Tyler, 1987), so that no budget goes on room for outliers.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::pairs::{Pairs, scale_gold};
use super::survey::warn_of_unseen;
use super::{budget_shares, descent};
use crate::analysis::analysed_columns;
use crate::data::{ColumnKind, Rows};
use crate::error::{Error, well_formed};
use crate::impute::Case;
use crate::math::symmetric::{add_outer, map_eigenvalues, soft_floor, unpacked};
use crate::math::triangle;
use crate::mixture::{ComponentSearch, Covariates};
use crate::roles::{Parameters, Prepared, PrivateModel, Stacking};
use crate::settings::Settings;
use crate::stage::{Budget, Census, ClippedRequest, Flow, NoisyStage, Phase, PrivateDraft, Study};
use crate::sums::{ClippedSum, NoisyTotal, clipping, mean_of_rows};

/// Each step's share of the Gaussian's budget.
const STEPS: [f64; 4] = [0.15, 0.2, 0.25, 0.4];
/// The shares of a step's budget: for the mean, the overall size, and the shape.
const PARTS: [f64; 3] = [0.1, 0.02, 0.88];
/// For the mean, a whitened row is clipped to this multiple of its usual length.
const LONGEST_ROW: f64 = 1.3;
/// For the size, its squared length is clipped to this multiple of the usual one.
const LARGEST_SQUARE: f64 = 4.0;
/// How much the earlier steps count against the latest, budget for budget. They were whitened less well.
const MEMORY: f64 = 0.4;
/// However seldom two covariates meet, a step treats them as meeting in this share of the rows.
const LEAST_INFORMATION: f64 = 0.25;
/// If two covariates are always recorded together, a step overshoots by no more than this factor.
const OVERSHOOT: f64 = 1.4;
/// No step shrinks a variance much below this share of itself.
const LEAST_FLOOR: f64 = 0.1;
const LEAST_VARIANCE: f64 = 1e-6;
const LONGEST_STEP: f64 = 3.0;
/// Covariates are taken while the noise in the eigenvalues stays below this: numbers first, and then categories.
const NOISE_OF_NUMBERS: f64 = 0.6;
const NOISE_OF_CATEGORIES: f64 = 0.25;
/// A rarer category would count as an outlier.
const RAREST_CATEGORY: f64 = 0.05;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct GaussianFit {
    /// What all its steps together may spend.
    budget: f64,
    #[serde(rename = "done")]
    steps_done: usize,
    /// Whether a part of the budget was set aside for training a network afterwards.
    pub(crate) has_network: bool,
}

/// Asks for the gradient of the Gaussian's likelihood. It holds the number of covariates that a row usually has.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct GaussianRequest(f64);

impl GaussianFit {
    /// Settles the columns, whose scales are now known, and takes all the budget that no later stage needs. There is none if
    /// that pays for no covariate.
    pub(crate) fn start(draft: &mut PrivateDraft, study: &mut Study) -> Option<Self> {
        let PrivateDraft { model, budget, census } = draft;
        let schema = &mut model.parameters.schema;
        scale_gold(schema);
        study.evaluation.warnings.extend(warn_of_unseen(schema));
        let seen = schema.columns.iter_enumerated().filter(|(_, column)| column.is_recorded());
        study.evaluation.gaps =
            seen.map(|(index, column)| (column.name.clone(), census.share_missing(index))).collect();

        let for_pairs = Pairs::start(model).map_or(0.0, |pairs| pairs.cost(*budget));
        let available = budget.for_model - budget.spent - for_pairs;
        choose_covariates(&mut model.parameters, &study.settings, census, available);
        if model.parameters.covariates.is_empty() {
            return None;
        }
        let has_network = descent::pays(draft);
        let for_network = if has_network { draft.budget.share_of_model(budget_shares::NETWORK) } else { 0.0 };
        Some(Self { budget: available - for_network, steps_done: 0, has_network })
    }
}

impl NoisyStage for GaussianFit {
    type Request = GaussianRequest;
    const PHASE: Phase = Phase::Statistics;

    fn cost(&self, _: Budget) -> f64 {
        STEPS[self.steps_done] * self.budget
    }

    fn clipped_request(&self, draft: &PrivateDraft, _: &Study) -> GaussianRequest {
        GaussianRequest(usual_count(&shares_recorded(&draft.model.parameters, &draft.census)))
    }

    fn absorb_noisy(&mut self, total: NoisyTotal, draft: &mut PrivateDraft, _: &mut Study) -> Flow {
        step(&mut draft.model.parameters, &draft.census, self.steps_done, total);
        self.steps_done += 1;
        if self.steps_done < STEPS.len() {
            return Flow::Again;
        }
        rescale(&mut draft.model.parameters);
        Flow::Done
    }
}

impl ClippedRequest for GaussianRequest {
    fn roster_scope(&self) -> Phase {
        Phase::Statistics
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn len(&self, model: &PrivateModel) -> usize {
        let size = model.parameters.covariates.len();
        size + 1 + triangle(size)
    }

    fn clipped_sum(&self, model: &PrivateModel, rows: &Rows, cost: f64) -> Result<ClippedSum, Error> {
        let score = WhitenedScore::new(model.prepare()?, self.0)?;
        ClippedSum::of(rows, (self.len(model), cost), || score.writer(rows))
    }
}

/// Chooses the covariates that the `budget` can pay for, and starts them independent.
fn choose_covariates(parameters: &mut Parameters, plan: &Settings, census: &Census, budget: f64) {
    let (schema, layout) = (&parameters.schema, parameters.layout());
    let mut covariates =
        Covariates::choose(schema, None, &analysed_columns(schema, &parameters.shifts, plan));
    let mut taken = 0f64;
    covariates.retain(|covariate| {
        let noise = census.noise_at(budget) * (taken + 1.0).powf(1.5) / census.patients;
        let shares = schema.columns[layout.fields[covariate.field].column].shares();
        let is_kept = match covariate.category() {
            Some(category) => shares[category] >= RAREST_CATEGORY && noise < NOISE_OF_CATEGORIES,
            None => noise < NOISE_OF_NUMBERS,
        };
        taken += f64::from(is_kept);
        is_kept
    });
    parameters.components =
        if covariates.is_empty() { Vec::new() } else { ComponentSearch::start(covariates.len()) };
    parameters.covariates = covariates;
    parameters.stacking = Stacking::uniform(&layout, 0.0);
}

/// For each covariate, the share of patients who have it.
fn shares_recorded(parameters: &Parameters, census: &Census) -> Vec<f64> {
    let layout = parameters.layout();
    parameters
        .covariates
        .iter()
        .map(|covariate| census.share_recorded(layout.fields[covariate.field].column))
        .collect()
}

/// How many covariates a row usually has, if they have these `shares`.
fn usual_count(shares: &[f64]) -> f64 {
    shares.iter().sum::<f64>().max(1.0)
}

/// What each of the [`PARTS`] is divided by, where a row usually has `count` covariates.
fn units(count: f64) -> [f64; 3] {
    let [mean, size, shape] = PARTS.map(f64::sqrt);
    [LONGEST_ROW * count.sqrt() / mean, LARGEST_SQUARE / 2.0 / size, count / shape]
}

/// The Gaussian's mean and covariance.
fn moments(parameters: &Parameters) -> (DVector<f64>, DMatrix<f64>) {
    let (gaussian, size) = (&parameters.components[0], parameters.covariates.len());
    (DVector::from_column_slice(&gaussian.mean), DMatrix::from_column_slice(size, size, &gaussian.covariance))
}

/// The gradient of a row's likelihood, in whitened terms.
struct WhitenedScore<'m> {
    prepared: Prepared<'m>,
    mean: DVector<f64>,
    whitening: DMatrix<f64>,
    count: f64,
}

impl<'m> WhitenedScore<'m> {
    fn new(prepared: Prepared<'m>, count: f64) -> Result<Self, Error> {
        well_formed(prepared.parameters.components.len() == 1, "subgroups")?;
        let (mean, covariance) = moments(prepared.parameters);
        Ok(Self {
            mean,
            whitening: map_eigenvalues(covariance, |eigenvalue| eigenvalue.sqrt().recip()),
            prepared,
            count,
        })
    }

    /// A row, whitened with its missing values at their expectations; and a basis of the directions that they leave unknown.
    fn whitened(&self, point: impl Iterator<Item = f64>) -> (DVector<f64>, Vec<DVector<f64>>) {
        let (mut row, mut unknown) = (DVector::zeros(self.mean.len()), Vec::<DVector<f64>>::new());
        let without = |mut vector: DVector<f64>, basis: &[DVector<f64>]| {
            basis.iter().for_each(|axis| vector.axpy(-axis.dot(&vector), axis, 1.0));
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

    /// Writes what one patient, given by their rows, adds to the sum.
    fn writer(&self, rows: &Rows) -> impl FnMut(&[u32], &mut [f64]) {
        let (size, [of_mean, of_size, of_shape]) = (self.mean.len(), units(self.count));
        let add = move |row: u32, out: &mut [f64]| {
            let example = Case::whole(self.prepared.layout(), rows.row(row)).example;
            let (row, unknown) = self.whitened(self.prepared.parameters.covariates.point(&example));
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
            unknown.iter().for_each(|axis| add_outer(shape, axis.as_slice(), factor));
            (0..size).for_each(|place| shape[triangle(place) + place] -= factor);
            true
        };
        move |patient, out| mean_of_rows(patient, out, add)
    }
}

/// Takes the step that follows so many `done`.
fn step(parameters: &mut Parameters, census: &Census, done: usize, NoisyTotal { cells, noise }: NoisyTotal) {
    let (mean, covariance) = moments(parameters);
    let shares = shares_recorded(parameters, census);
    let count = usual_count(&shares);
    let (size, [of_mean, of_size, of_shape]) = (mean.len(), units(count).map(|unit| unit / census.patients));
    let gain = STEPS[done] / (STEPS[done] + MEMORY * STEPS[..done].iter().sum::<f64>());
    let information = DMatrix::from_fn(size, size, |row, column| {
        let (first, second) = (shares[row], shares[column]);
        LEAST_INFORMATION.max(if row == column {
            first
        } else {
            (first * second).max(first.min(second) / OVERSHOOT)
        })
    });
    // Directions alone tell this much less than whole rows do.
    let of_shape = of_shape * (count + 2.0) / count;
    let change = unpacked(&cells[size + 1..], size).component_div(&information) * gain * of_shape;
    let floor = (noise * of_shape / information.mean() * (size as f64 / 2.0).sqrt()).max(LEAST_FLOOR);
    let shape = map_eigenvalues(change, |eigenvalue| soft_floor(1.0 + eigenvalue.min(LONGEST_STEP), floor));
    let growth =
        (1.0 + cells[size] * of_size).clamp(LEAST_FLOOR, LARGEST_SQUARE) * size as f64 / shape.trace();
    let shift =
        DVector::from_column_slice(&cells[..size]).component_div(&information.diagonal()) * gain * of_mean;

    let root = map_eigenvalues(covariance, f64::sqrt);
    let mean = mean + &root * shift.map(|distance| distance.clamp(-LONGEST_STEP, LONGEST_STEP));
    let covariance =
        map_eigenvalues(&root * shape * &root * growth, |eigenvalue| eigenvalue.max(LEAST_VARIANCE));
    (parameters.components[0].mean, parameters.components[0].covariance) =
        (mean.data.into(), covariance.data.into());
}

/// Moves the numbers' means and variances into their scales. Those of the categories are known from their shares.
fn rescale(parameters: &mut Parameters) {
    let ((mean, covariance), layout) = (moments(parameters), parameters.layout());
    let variances = covariance.diagonal();
    for ((covariate, &mean), &variance) in parameters.covariates.iter().zip(&mean).zip(&variances) {
        if let ColumnKind::Continuous(scale) =
            &mut parameters.schema.columns[layout.fields[covariate.field].column].kind
        {
            scale.refine(mean, variance);
            scale.mean = scale.moments(0.0, 1.0).0;
        }
    }
    let deviations = variances.map(f64::sqrt);
    parameters.components[0].mean.fill(0.0);
    parameters.components[0].covariance =
        covariance.component_div(&(&deviations * deviations.transpose())).data.into();
}
