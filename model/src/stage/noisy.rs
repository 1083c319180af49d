//! The stages of a private study, whose sums are clipped and noisy. docs/security.md gives the argument.

use serde::{Deserialize, Serialize};

use super::budget::{Budget, PrivateDraft};
use super::interface::{Flow, Stage, Study, impossible_sums};
use super::progress::Phase;
use crate::data::Rows;
use crate::error::Error;
use crate::results::Spending;
use crate::roles::PrivateModel;
use crate::settings::Settings;
use crate::sums::{ClippedSum, NoisyTotal};

/// One kind of sum in a private study. It says what one patient adds, so that the noise can be set to hide that.
pub(crate) trait ClippedRequest {
    /// The [roster scope](Stage::roster_scope) of its sum.
    fn roster_scope(&self) -> Phase;

    /// Whether a private study with this `plan` asks it. There is no default, so that a site answers no request that it has
    /// not checked.
    fn is_planned(&self, plan: &Settings) -> bool;

    /// The number of cells in its sum.
    fn len(&self, model: &PrivateModel) -> usize;

    /// The exact sum over a site's `rows`, which have the model's columns. Nothing else about the site goes into it.
    fn clipped_sum(&self, model: &PrivateModel, rows: &Rows, cost: f64) -> Result<ClippedSum, Error>;
}

/// A request, with the part of the privacy budget that answering it takes.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Priced<R> {
    pub(crate) cost: f64,
    #[serde(rename = "measure")]
    pub(crate) request: R,
}

/// A [`Stage`] of a private study. None can fail: a budget that is spent cannot be spent again, so a study that learns little
/// still hands out what it has.
pub(crate) trait NoisyStage {
    type Request: ClippedRequest;
    const PHASE: Phase;
    /// The rounds of training that it takes.
    const ROUNDS: u32 = 0;

    /// What its current request takes of the budget.
    fn cost(&self, budget: Budget) -> f64;

    fn clipped_request(&self, draft: &PrivateDraft, study: &Study) -> Self::Request;

    fn absorb_noisy(&mut self, total: NoisyTotal, draft: &mut PrivateDraft, study: &mut Study) -> Flow;

    /// See [`Stage::give_up`].
    fn give_up_sums(&mut self, _model: &mut PrivateModel) -> Option<&'static str> {
        None
    }
}

impl<S: NoisyStage> Stage for S {
    type Model = PrivateDraft;
    type Request = Priced<<S as NoisyStage>::Request>;

    fn phase(&self) -> Phase {
        S::PHASE
    }

    fn request(&self, draft: &PrivateDraft, study: &Study) -> Priced<<S as NoisyStage>::Request> {
        Priced { cost: self.cost(draft.budget), request: self.clipped_request(draft, study) }
    }

    /// After the cells of its sum, a site gives the share of the noise that it has added.
    fn answer_len(&self, draft: &PrivateDraft, study: &Study) -> usize {
        self.clipped_request(draft, study).len(&draft.model) + 1
    }

    fn absorb(&mut self, total: &[f64], draft: &mut PrivateDraft, study: &mut Study) -> Result<Flow, Error> {
        let (&noise_multiple, cells) = total
            .split_last()
            .filter(|&(&noise_multiple, _)| noise_multiple > 0.0)
            .ok_or_else(impossible_sums)?;
        let cost = self.cost(draft.budget);
        draft.budget.spent += cost;
        draft.census.noise_multiple = noise_multiple;
        study.evaluation.privacy = Some(Spending::new(draft.model.privacy, draft.budget.spent));
        Ok(self.absorb_noisy(NoisyTotal { cells, noise: draft.census.noise_at(cost) }, draft, study))
    }

    fn give_up(&mut self, draft: &mut PrivateDraft) -> Option<&'static str> {
        self.give_up_sums(&mut draft.model)
    }

    fn most_rounds(&self, study: &Study) -> u32 {
        S::ROUNDS.max(study.evaluation.rounds)
    }
}
