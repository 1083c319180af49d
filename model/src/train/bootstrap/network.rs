//! Refitting the network, by a few more rounds from its trained weights.

use serde::{Deserialize, Serialize};

use super::refitter::{RefitRequest, Refitter};
use crate::error::Error;
use crate::roles::{Draft, SharedModel};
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
    /// The network is refitted only if some field has no other base learner.
    pub(super) fn is_needed(Draft { parameters, .. }: &Draft) -> bool {
        parameters.leaves_a_field_to_network(&parameters.layout())
    }

    pub(super) fn start(draft: &Draft, study: &Study) -> Option<Self> {
        Self::is_needed(draft).then(|| Self(first_round(draft, study, draft.network.weights.clone()).into()))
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
