//! Fitting the calibrations: one sum over the validation rows for each step of Newton's method.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::calibration::{Calibration, CalibrationSums, ValidationRows};
use crate::data::Row;
use crate::disclosure::Released;
use crate::error::Error;
use crate::impute::{Case, Ensemble};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::roles::{Draft, Parameters, StackingWeights};
use crate::settings::{Addition, Settings};
use crate::site_data::Split;
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study, impossible_sums};
use crate::sums::Sum;

const LOGISTIC_STEPS: u32 = 9;
const ROWS_PER_TASK: usize = 512;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CalibrationFit {
    steps_left: u32,
}

/// Asks for the score and information of every calibration's regressions.
#[derive(Clone, Default)]
pub(crate) struct CalibrationStep;

pub(super) fn zero_sums(parameters: &Parameters) -> Vec<CalibrationSums> {
    let layout = parameters.layout();
    parameters
        .calibrations
        .iter()
        .map(|calibration| calibration.zero_sums(parameters.basis(&layout)))
        .collect()
}

/// The steps that the slowest calibration needs, where a number takes `linear` steps and a category `logistic` ones. There are
/// none without a calibration.
pub(super) fn steps_needed(parameters: &Parameters, linear: u32, logistic: u32) -> Option<u32> {
    let layout = parameters.layout();
    let steps = |calibration: &Calibration| match calibration.family(&layout) {
        Family::Linear => linear,
        _ => logistic,
    };
    parameters.calibrations.iter().map(steps).max()
}

/// Calls `sum_over` with each calibration and its screened validation rows. `shown` holds the number of each row that has some
/// gold, and that row as the model is to see it.
pub(super) fn sum_validation_rows<T>(
    ensemble: &Ensemble,
    split: Split,
    shown: &[(u32, &Row)],
    sum_over: impl Fn(&Calibration, &ValidationRows) -> T,
) -> Vec<T> {
    let (parameters, layout) = (ensemble.parameters(), ensemble.layout());
    let sum_for = |calibration: &Calibration| {
        let gold = &layout.fields[calibration.field];
        // A drawn surrogate fits its gold only as closely as the candidates allow, which would pass for error. So a row counts
        // only if both are recorded.
        let validated =
            Vec::from_iter(shown.iter().filter(|&&(row, _)| layout.validates(gold, split.row(row))));
        let observe = |rows: &[&(u32, &Row)]| {
            let (mut observations, mut numbers) = (Vec::new(), rows.iter().map(|&&(row, _)| row));
            ensemble.predict(rows.iter().map(|(_, cells)| Case::whole(layout, cells)), |prediction| {
                let Some(row) = numbers.next() else { return };
                let patient = split.rows().patients.of(row);
                observations.extend(calibration.validation_row(
                    &prediction.evidence,
                    patient,
                    split.copies(row),
                ));
            });
            observations
        };
        let observations = validated.par_chunks(ROWS_PER_TASK).flat_map_iter(observe).collect();
        let weights = (split.weights.freshened(Seed(gold.column.0 as u64)), split.noise_share());
        let screened = calibration.screen(parameters.basis(layout), observations, split.disclosure, weights);
        sum_over(calibration, &screened)
    };
    parameters.calibrations.iter().map(sum_for).collect()
}

impl Request for CalibrationStep {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Calibration)
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        let (ensemble, split) = (Ensemble::from(draft.prepare()?), site.split);
        let rows = split.validation_rows(ensemble.layout());
        let shown = Vec::from_iter(rows.into_iter().map(|row| (row, split.row(row))));
        let basis = draft.parameters.basis(ensemble.layout());
        let sums =
            sum_validation_rows(&ensemble, split, &shown, |calibration, rows| calibration.sums(basis, rows));
        Ok(site.release(sums))
    }
}

impl CalibrationFit {
    /// There is none if the model does without calibrations, or has no gold column.
    pub(crate) fn start(Draft { parameters, .. }: &mut Draft) -> Option<Self> {
        let layout = parameters.layout();
        if parameters.hyperparameters.has(Addition::Calibration) {
            for gold in layout.golds().filter(|gold| gold.surrogate().is_some()) {
                let calibration = Calibration::new(parameters.basis(&layout), gold);
                parameters.calibrations.push(calibration);
                parameters.stacking.weights[gold.index] = StackingWeights::giving_network(0.0);
            }
        }
        steps_needed(parameters, 1, LOGISTIC_STEPS).map(|steps_left| Self { steps_left })
    }
}

impl Stage for CalibrationFit {
    type Model = Draft;
    type Request = CalibrationStep;

    fn phase(&self) -> Phase {
        Phase::Calibration
    }

    fn request(&self, _: &Draft, _: &Study) -> CalibrationStep {
        CalibrationStep
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        zero_sums(&draft.parameters).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, _: &mut Study) -> Result<Flow, Error> {
        let (layout, sums) = (draft.parameters.layout(), zero_sums(&draft.parameters).read(total));
        let (basis, calibrations) = draft.parameters.calibrations_mut(&layout);
        for (calibration, sums) in calibrations.iter_mut().zip(&sums) {
            calibration.step(basis, sums).ok_or_else(impossible_sums)?;
        }
        Ok(Flow::count_down(&mut self.steps_left))
    }

    fn give_up(&mut self, Draft { parameters, .. }: &mut Draft) -> Option<&'static str> {
        for calibration in parameters.calibrations.drain(..) {
            parameters.stacking.weights[calibration.field] = StackingWeights::giving_network(1.0);
        }
        Some("corrections come from the network alone")
    }
}
