//! Refitting the calibrations, by Newton's method.

use serde::{Deserialize, Serialize};

use super::chained_step::{ChainedCalibrationStep, ChainedSums};
use super::refitter::{RefitRequest, Refitter};
use crate::error::Error;
use crate::roles::{Draft, SharedModel};
use crate::stage::{Flow, impossible_sums};
use crate::sums::Sum;
use crate::train::calibration_fit::steps_needed;

/// The second step measures the residuals of the first.
const LINEAR_STEPS: u32 = 2;
const LOGISTIC_STEPS: u32 = 6;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct CalibrationRefit {
    steps_left: u32,
}

impl CalibrationRefit {
    pub(super) fn start(draft: &Draft) -> Option<Self> {
        steps_needed(&draft.parameters, LINEAR_STEPS, LOGISTIC_STEPS).map(|steps_left| Self { steps_left })
    }
}

impl Refitter for CalibrationRefit {
    fn request(&self, original: &SharedModel) -> RefitRequest {
        RefitRequest::Calibration(ChainedCalibrationStep {
            drawn_by: original.parameters.calibrations.clone(),
        })
    }

    fn answer_len(&self, draft: &Draft) -> usize {
        ChainedSums::zero(&draft.parameters).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft) -> Result<Flow, Error> {
        let (layout, sums) = (draft.parameters.layout(), ChainedSums::zero(&draft.parameters).read(total));
        let (basis, calibrations) = draft.parameters.calibrations_mut(&layout);
        for (calibration, sums) in calibrations.iter_mut().zip(&sums) {
            calibration.refit(basis, &sums.regressions, &sums.residuals).ok_or_else(impossible_sums)?;
        }
        Ok(Flow::count_down(&mut self.steps_left))
    }
}
