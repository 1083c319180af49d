//! Fitting the calibrations: one sum over the validation rows for each Newton step.

use rayon::prelude::*;

use super::local::Local;
use super::scaling::measured;
use super::{Fit, Stage, impossible_sums};
use crate::calibration::{Calibration, CalibrationSums, Validated};
use crate::data::{FieldIndex, Layout, Row};
use crate::error::Error;
use crate::impute::{Model, Prepared};
use crate::math::glm::Family;
use crate::settings::Addition;
use crate::sums::{RowSet, Sum};

const LOGISTIC_STEPS: u32 = 9;
const ROWS_PER_TASK: usize = 512;

pub(super) fn zero(model: &Model) -> Vec<CalibrationSums> {
    let layout = Layout::new(&model.schema);
    model.calibrations.iter().map(|calibration| calibration.zero_sums(model.basis(&layout))).collect()
}

pub(super) fn sums(prepared: &Prepared, local: Local) -> Vec<CalibrationSums> {
    let rows: Vec<_> =
        local.validation_rows(prepared.layout()).into_iter().map(|row| (row, local.row(row))).collect();
    let basis = prepared.model.basis(prepared.layout());
    each_validated(prepared, local, &rows, |calibration, validated| calibration.sums(basis, validated))
}

/// Shows `each` every calibration with its validation rows. `shown` holds the number of each row that has some
/// gold, and that row as the model is to see it.
pub(super) fn each_validated<T>(
    prepared: &Prepared,
    local: Local,
    shown: &[(u32, &Row)],
    each: impl Fn(&Calibration, &Validated) -> T,
) -> Vec<T> {
    let (model, layout, mut ledger) = (prepared.model, prepared.layout(), local.ledger("calibration"));
    let column = |field: FieldIndex| layout.fields[field].column;
    let covariates = measured(&model.schema, model.covariates.iter().map(|own| column(own.field)), local);
    let one = |calibration: &Calibration| {
        let gold = &layout.fields[calibration.field];
        // A drawn surrogate fits its gold only as closely as the candidates allow, which would pass for error.
        let is_validated = |row: u32| {
            layout.surrogate_of(gold).into_iter().chain([gold]).all(|own| !own.is_gap(local.row(row)))
        };
        let own: Vec<_> = shown.iter().filter(|&&(row, _)| is_validated(row)).collect();
        let observe = |rows: &[&(u32, &Row)]| {
            let (mut found, mut numbers) = (Vec::new(), rows.iter().map(|&&(row, _)| row));
            prepared.predict(rows.iter().map(|(_, cells)| prepared.case(cells)), |ensemble| {
                let Some(row) = numbers.next() else { return };
                found.extend(
                    calibration
                        .validation_row(&ensemble.evidence, local.copies(row))
                        .map(|own| (row as usize, own)),
                );
            });
            found
        };
        let rows = own.par_chunks(ROWS_PER_TASK).flat_map_iter(observe).collect();
        let golds = measured(&model.schema, [gold.column].into_iter(), local);
        let (empty, also_summed) =
            (RowSet::with_capacity(local.all.indices.len()), Vec::from_iter(golds.iter().chain(&covariates)));
        each(calibration, &calibration.screen(model.basis(layout), rows, (&mut ledger, empty), &also_summed))
    };
    model.calibrations.iter().map(one).collect()
}

impl Fit {
    pub(super) fn start_calibrating(&mut self) -> Stage {
        let (layout, draft) = (Layout::new(&self.draft.schema), &mut self.draft);
        if draft.hyperparameters.has(Addition::Calibration) {
            for gold in layout.golds().filter(|gold| gold.surrogate().is_some()) {
                let calibration = Calibration::new(draft.basis(&layout), gold);
                draft.calibrations.push(calibration);
                draft.stacking_weights[gold.index] = 0.0;
            }
        }
        let steps = draft.calibrations.iter().map(|calibration| match calibration.family(&layout) {
            Family::Linear => 1,
            _ => LOGISTIC_STEPS,
        });
        steps.max().map_or(Stage::Blending, |steps_left| Stage::Calibrating { steps_left })
    }

    pub(super) fn absorb_calibration(&mut self, steps_left: u32, sums: &[f64]) -> Result<Stage, Error> {
        let (layout, sums) = (Layout::new(&self.draft.schema), zero(&self.draft).read(sums));
        let (basis, calibrations) = self.draft.calibrations_mut(&layout);
        for (calibration, sums) in calibrations.iter_mut().zip(&sums) {
            calibration.step(basis, sums).ok_or_else(impossible_sums)?;
        }
        Ok(if steps_left > 1 { Stage::Calibrating { steps_left: steps_left - 1 } } else { Stage::Blending })
    }
}
