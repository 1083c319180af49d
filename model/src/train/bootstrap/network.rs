//! Refitting the network, by a few more rounds from its trained weights.

use serde::{Deserialize, Serialize};

use super::refitter::{RefitRequest, Refitter};
use crate::data::{Column, ColumnIndex};
use crate::error::Error;
use crate::roles::{Draft, SharedModel};
use crate::rules::RuleSet;
use crate::stage::{Flow, Study};
use crate::train::network::{Round, first_round};

const ROUNDS: u32 = 12;
/// The learning rate falls in a line from this part of training's highest.
const RATE: f32 = 0.5;
/// While the fresh optimiser's moments settle, the rate is [`WARM_UP_SLOWING`] times lower.
const WARM_UP_ROUNDS: u32 = 2;
const WARM_UP_SLOWING: f32 = 10.0;
/// The share of the newest round in the running average of the weights.
const SMOOTHING: f32 = 0.5;

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct NetworkRefit(Box<Round>);

impl NetworkRefit {
    /// Refitting the network costs more than all else, so it is done only where its own draws are used: in a model without a mixture,
    /// or for a column with missing values that no other learner predicts. A regression redraws such a column unless a rule holds it, and
    /// a plan that gives `refits` may want any column's draws at the sites.
    fn is_needed(Draft { parameters, .. }: &Draft, study: &Study) -> bool {
        let (schema, wants_all) =
            (&parameters.schema, study.settings.training.refits.is_some() && !study.is_further);
        let rules = RuleSet::new(schema, &[], Column::is_recorded);
        let is_drawn = |column: ColumnIndex| {
            let is_complete = study.evaluation.gaps.get(&schema.columns[column].name) == Some(&0.0);
            !is_complete && (wants_all || rules.as_ref().is_ok_and(|rules| rules.binds(column)))
        };
        parameters
            .left_to_network(&parameters.layout())
            .any(|column| parameters.components.is_empty() || is_drawn(column))
    }

    pub(super) fn start(draft: &Draft, study: &Study) -> Option<Self> {
        Self::is_needed(draft, study)
            .then(|| Self(first_round(draft, study, draft.network.weights.clone()).into()))
    }

    fn rate(&self) -> f32 {
        let Round { number, rate, .. } = *self.0;
        let slowing = if number < WARM_UP_ROUNDS { WARM_UP_SLOWING } else { 1.0 };
        rate * RATE * (1.0 - number as f32 / ROUNDS as f32) / slowing
    }
}

impl Refitter for NetworkRefit {
    fn request(&self, _: &SharedModel) -> RefitRequest {
        RefitRequest::Network(self.0.for_sites(self.rate()))
    }

    fn answer_len(&self, _: &Draft) -> usize {
        self.0.answer_len()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft) -> Result<Flow, Error> {
        let (rate, round) = (self.rate(), &mut self.0);
        let total = round.read(total);
        if total.update.diverged.is_raised() {
            return Ok(Flow::Done);
        }
        round.average(&total, &draft.network.weights, rate);
        round.smooth(&mut draft.network.weights, SMOOTHING);
        Ok(Flow::done_if(round.number >= ROUNDS))
    }
}
