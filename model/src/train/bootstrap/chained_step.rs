//! A site's sums for one step of a refit's calibrations, on validation rows whose missing values are drawn.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::calibration::{Calibration, CalibrationSums, ResidualSums};
use crate::data::Row;
use crate::disclosure::{Partition, Released, disclosable};
use crate::error::Error;
use crate::impute::Ensemble;
use crate::math::glm::Family;
use crate::roles::{Draft, Parameters};
use crate::settings::Settings;
use crate::stage::{Phase, Request, Responder};
use crate::train::calibration_fit::{sum_validation_rows, zero_sums};

const ROWS_PER_TASK: usize = 512;

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct ChainedCalibrationStep {
    /// The calibrations that the missing values are drawn with. They are the same in every step, so that Newton's
    /// method has one set of rows to converge on.
    pub(super) drawn_by: Vec<Calibration>,
}

disclosable! {
    /// The sums for one calibration.
    pub(super) struct ChainedSums {
        pub(super) regressions: CalibrationSums,
        /// A number's squared residuals, in each component of the mixture.
        pub(super) residuals: Partition<ResidualSums>,
    }
}

impl ChainedSums {
    pub(super) fn zero(parameters: &Parameters) -> Vec<Self> {
        let each = zero_sums(parameters).into_iter().zip(&parameters.calibrations);
        each.map(|(regressions, calibration)| Self { regressions, residuals: calibration.zero_residuals() })
            .collect()
    }
}

impl Request for ChainedCalibrationStep {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Refits)
    }

    fn may_be_resampled(&self) -> bool {
        true
    }

    fn is_planned(&self, plan: &Settings) -> bool {
        plan.refits() > 0
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        let (split, mut drawing) = (site.split, draft.clone());
        drawing.parameters.calibrations.clone_from(&self.drawn_by);
        let drawing = Ensemble::from(drawing.prepare()?).for_drawing(split.seed);
        let ensemble = Ensemble::from(draft.prepare()?).for_drawing(split.seed);
        let (layout, rows) = (ensemble.layout(), split.validation_rows(ensemble.layout()));

        let seeded =
            Vec::from_iter(rows.iter().map(|&row| (split.row(row), split.seed.at(row.into()), &[][..])));
        let drawn: Vec<_> =
            seeded.par_chunks(ROWS_PER_TASK).flat_map_iter(|rows| drawing.draw(rows)).collect();
        let shown: Vec<(u32, &Row)> =
            rows.iter().zip(&drawn).map(|(&row, drawn)| (row, &*drawn.row)).collect();
        Ok(site.release(sum_validation_rows(&ensemble, split, &shown, |calibration, rows| ChainedSums {
            regressions: calibration.sums(draft.parameters.basis(layout), rows),
            residuals: match calibration.family(layout) {
                Family::Linear => calibration.residuals(rows),
                _ => calibration.zero_residuals(),
            },
        })))
    }
}
