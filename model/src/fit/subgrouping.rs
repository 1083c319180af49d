//! Fitting the mixture: one sum for each step of expectation-maximisation.

use super::learner::Local;
use super::{Fit, Stage, impossible_sums};
use crate::covariates;
use crate::error::Error;
use crate::layout::Layout;
use crate::mixture::{Search, add_moments, moments_len, refit};
use crate::model::Prepared;
use crate::network::Example;
use crate::settings::Addition;
use crate::sums::add_up;

/// More rows than this hardly change a mixture of bounded size.
const MOST_ROWS: usize = 30_000;
const REFINING_STEPS: u32 = 4;

pub(super) fn sums(model: &Prepared, local: Local, is_refining: bool) -> Vec<f64> {
    let covariates = &model.model.covariates;
    if model.mixture.len() == 0 {
        return Vec::new();
    }
    add_up(
        local.at_most(if is_refining { local.all } else { local.fitting }, MOST_ROWS),
        moments_len(covariates.len(), model.mixture.len()),
        |rows, sums| {
            let (mut example, mut points) =
                (Example::default(), Vec::with_capacity(rows.len() * covariates.len()));
            for &row in rows {
                example.load(&model.network.layout, local.all.rows.row(row));
                points
                    .extend(covariates.iter().map(|covariate| covariate.seen(&example).unwrap_or(f64::NAN)));
            }
            add_moments(&model.mixture, is_refining, &points, sums);
        },
    )
}

impl Fit {
    pub(super) fn start_subgrouping(&mut self) -> Stage {
        let draft = &mut self.draft;
        draft.covariates = covariates::choose(&draft.schema, &Layout::new(&draft.schema));
        if draft.covariates.is_empty() || !draft.design.has(Addition::Mixture) {
            return self.start_calibrating();
        }
        draft.components = Search::start(draft.covariates.len());
        draft.network_weights.fill(0.5);
        Stage::Subgrouping(Search::default())
    }

    /// Once the evaluation is done, the held-out rows are free to improve the mixture. These last
    /// steps also heed each row's number of gaps.
    pub(super) fn start_refining(&mut self) -> Stage {
        let regressions =
            self.draft.calibrations.iter_mut().flat_map(|calibration| &mut calibration.regressions);
        regressions.for_each(|ridge| ridge.inverse.clear());
        if self.draft.components.is_empty() {
            self.start_refitting()
        } else {
            Stage::Refining { steps_left: REFINING_STEPS }
        }
    }

    pub(super) fn absorb_refinement(&mut self, steps_left: u32, sums: &[f64]) -> Result<Stage, Error> {
        let continuous = self.draft.continuous_covariates();
        refit(&mut self.draft.components, continuous, sums).ok_or_else(impossible_sums)?;
        Ok(if steps_left > 1 {
            Stage::Refining { steps_left: steps_left - 1 }
        } else {
            self.start_refitting()
        })
    }

    pub(super) fn absorb_expectation(&mut self, mut search: Search, sums: &[f64]) -> Result<Stage, Error> {
        let continuous = self.draft.continuous_covariates();
        let done =
            search.advance(&mut self.draft.components, continuous, sums).ok_or_else(impossible_sums)?;
        Ok(if done { self.start_calibrating() } else { Stage::Subgrouping(search) })
    }
}
