//! Fitting the calibrations: one sum over the validation rows for each Newton step.

use super::learner::Local;
use super::{Fit, Stage, impossible_sums};
use crate::calibration::{Calibration, family};
use crate::error::Error;
use crate::layout::Layout;
use crate::model::{Model, Prepared};
use crate::regression::{Family, Newton};
use crate::settings::Addition;
use crate::sums::{Reader, add_up};

const LOGISTIC_STEPS: u32 = 9;
const MOST_ROWS: usize = 50_000;

pub(super) fn sums_len(model: &Model) -> usize {
    model.calibrations.iter().map(Calibration::newton_len).sum()
}

/// The rows with a gold value, held-out ones first.
pub(super) fn validation_rows(layout: &Layout, local: Local) -> Vec<u32> {
    let golds: Vec<usize> = layout.golds().map(|(_, gold)| gold.column).collect();
    let validated = |&row: &u32| golds.iter().any(|&gold| !local.all.rows.row(row)[gold].is_nan());
    local.all.indices.iter().copied().filter(validated).take(MOST_ROWS).collect()
}

pub(super) fn sums(model: &Prepared, local: Local) -> Vec<f64> {
    let layout = &model.network.layout;
    add_up(&validation_rows(layout, local), sums_len(model.model), |rows, sums| {
        let mut terms = Vec::new();
        model.believe(rows.iter().map(|&row| model.case(local.all.rows.row(row))), |belief| {
            let mut rest = &mut *sums;
            for calibration in &model.model.calibrations {
                let own;
                (own, rest) = rest.split_at_mut(calibration.newton_len());
                calibration.add_row(&belief.evidence, &mut terms, own);
            }
        });
    })
}

impl Fit {
    pub(super) fn start_calibrating(&mut self) -> Stage {
        let (layout, draft) = (Layout::new(&self.draft.schema), &mut self.draft);
        let mut steps_left = 0;
        for (at, gold) in layout
            .golds()
            .filter(|(_, gold)| gold.surrogate().is_some() && draft.design.has(Addition::Calibration))
        {
            draft.calibrations.push(Calibration::new(
                &layout,
                at,
                draft.covariates.len(),
                draft.components.len(),
            ));
            draft.network_weights[at] = 0.0;
            steps_left = steps_left.max(if family(gold) == Family::Linear { 1 } else { LOGISTIC_STEPS });
        }
        if steps_left > 0 { Stage::Calibrating { steps_left } } else { Stage::Blending }
    }

    pub(super) fn absorb_calibration(&mut self, steps_left: u32, sums: &[f64]) -> Result<Stage, Error> {
        let (layout, draft, mut sums) = (Layout::new(&self.draft.schema), &mut self.draft, Reader(sums));
        for calibration in &mut draft.calibrations {
            let family = family(&layout.fields[calibration.field]);
            let blocks = calibration.blocks(&layout, draft.covariates.len(), draft.components.len());
            for ridge in &mut calibration.regressions {
                let newton = Newton::read(&mut sums, ridge.coefficients.len());
                ridge.step(family, &newton, &blocks).ok_or_else(impossible_sums)?;
            }
        }
        Ok(if steps_left > 1 { Stage::Calibrating { steps_left: steps_left - 1 } } else { Stage::Blending })
    }
}
