//! Fitting the mixture: one sum for each step of expectation-maximisation.

use super::local::Local;
use super::{Fit, Stage, impossible_sums};
use crate::data::{Example, Layout};
use crate::error::Error;
use crate::impute::{Model, Prepared};
use crate::mixture::{Covariates, Moments, Search, refit};
use crate::settings::Addition;
use crate::sums::{Sum, add_up};

/// More rows than this hardly change a mixture of bounded size.
const MOST_ROWS: usize = 30_000;
const REFINING_STEPS: u32 = 4;

pub(super) fn zero(model: &Model) -> Moments {
    Moments::zero(model.covariates.len(), model.components.len())
}

pub(super) fn sums(prepared: &Prepared, local: Local, is_refining: bool) -> Moments {
    let (covariates, zero) = (&prepared.model.covariates, zero(prepared.model));
    if prepared.mixture.is_empty() {
        return zero;
    }
    let rows = local.at_most(if is_refining { local.all } else { local.fitting }, MOST_ROWS);
    add_up(rows, &zero, |rows, moments| {
        let (mut example, mut points) =
            (Example::default(), Vec::with_capacity(rows.len() * covariates.len()));
        for &row in rows {
            example.load(prepared.layout(), local.row(row));
            points.extend(covariates.point(&example));
        }
        moments.add_points(&prepared.mixture, is_refining, &points);
    })
}

impl Fit {
    pub(super) fn start_subgrouping(&mut self) -> Stage {
        let draft = &mut self.draft;
        draft.covariates = Covariates::choose(&draft.schema, &Layout::new(&draft.schema));
        if draft.covariates.is_empty() || !draft.hyperparameters.has(Addition::Mixture) {
            return self.start_calibrating();
        }
        draft.components = Search::start(draft.covariates.len());
        draft.stacking_weights.raw.fill(0.5);
        Stage::Subgrouping(Search::default())
    }

    /// Once the evaluation is done, the held-out rows are free to improve the mixture. These last
    /// steps also heed each row's number of gaps.
    pub(super) fn start_refining(&mut self) -> Stage {
        self.draft.calibrations.iter_mut().for_each(|calibration| calibration.forget_leverage());
        if self.draft.components.is_empty() {
            self.start_refitting()
        } else {
            Stage::Refining { steps_left: REFINING_STEPS }
        }
    }

    /// A step of EM that keeps the components and their subgroups.
    pub(super) fn refine_mixture(&mut self, sums: &[f64]) -> Result<(), Error> {
        let moments = zero(&self.draft).read(sums);
        refit(&mut self.draft.components, self.draft.covariates.continuous(), &moments)
            .ok_or_else(impossible_sums)
    }

    pub(super) fn absorb_refinement(&mut self, steps_left: u32, sums: &[f64]) -> Result<Stage, Error> {
        self.refine_mixture(sums)?;
        Ok(if steps_left > 1 {
            Stage::Refining { steps_left: steps_left - 1 }
        } else {
            self.start_refitting()
        })
    }

    pub(super) fn absorb_expectation(&mut self, mut search: Search, sums: &[f64]) -> Result<Stage, Error> {
        let (continuous, moments) = (self.draft.covariates.continuous(), zero(&self.draft).read(sums));
        let done =
            search.advance(&mut self.draft.components, continuous, &moments).ok_or_else(impossible_sums)?;
        Ok(if done { self.start_calibrating() } else { Stage::Subgrouping(search) })
    }
}
