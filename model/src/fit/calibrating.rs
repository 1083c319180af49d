//! Fitting the calibrations: one sum over the validation rows for each Newton step.

use super::local::Local;
use super::{Fit, Stage, impossible_sums};
use crate::calibration::{Calibration, CalibrationSums};
use crate::data::Layout;
use crate::error::Error;
use crate::impute::{Model, Prepared};
use crate::math::glm::Family;
use crate::settings::Addition;
use crate::sums::{Sum, add_up};

const LOGISTIC_STEPS: u32 = 9;

pub(super) fn zero(model: &Model) -> Vec<CalibrationSums> {
    model.calibrations.iter().map(Calibration::zero_sums).collect()
}

pub(super) fn sums(prepared: &Prepared, local: Local) -> Vec<CalibrationSums> {
    add_up(&local.validation_rows(prepared.layout()), &zero(prepared.model), |rows, sums| {
        let mut terms = Vec::new();
        prepared.predict(rows.iter().map(|&row| prepared.case(local.row(row))), |ensemble| {
            for (calibration, sums) in prepared.model.calibrations.iter().zip(&mut *sums) {
                calibration.add_row(&ensemble.evidence, &mut terms, sums);
            }
        });
    })
}

impl Fit {
    pub(super) fn start_calibrating(&mut self) -> Stage {
        let (layout, draft) = (Layout::new(&self.draft.schema), &mut self.draft);
        if draft.hyperparameters.has(Addition::Calibration) {
            for gold in layout.golds().filter(|gold| gold.surrogate().is_some()) {
                draft.calibrations.push(Calibration::new(draft.basis(&layout), gold));
                draft.stacking_weights[gold.index] = 0.0;
            }
        }
        let steps = draft.calibrations.iter().map(|calibration| match calibration.family(&layout) {
            Family::Linear => 1,
            Family::Logistic => LOGISTIC_STEPS,
        });
        steps.max().map_or(Stage::Blending, |steps_left| Stage::Calibrating { steps_left })
    }

    pub(super) fn absorb_calibration(&mut self, steps_left: u32, sums: &[f64]) -> Result<Stage, Error> {
        let (layout, sums) = (Layout::new(&self.draft.schema), zero(&self.draft).read(sums));
        let basis = self.draft.basis(&layout);
        for (calibration, sums) in self.draft.calibrations.iter_mut().zip(&sums) {
            calibration.step(basis, sums).ok_or_else(impossible_sums)?;
        }
        Ok(if steps_left > 1 { Stage::Calibrating { steps_left: steps_left - 1 } } else { Stage::Blending })
    }
}
