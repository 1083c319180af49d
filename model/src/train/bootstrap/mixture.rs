//! Refitting the mixture, by a few steps of EM that keep its components.

use serde::{Deserialize, Serialize};

use super::refitter::{RefitRequest, Refitter};
use crate::error::Error;
use crate::roles::{Draft, SharedModel};
use crate::stage::Flow;
use crate::sums::Sum;
use crate::train::mixture_em::{EmStep, refine_components, zero_moments};

const STEPS: u32 = 5;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct MixtureRefit {
    steps_left: u32,
}

impl MixtureRefit {
    pub(super) fn start(draft: &Draft) -> Option<Self> {
        (!draft.parameters.components.is_empty()).then_some(Self { steps_left: STEPS })
    }
}

impl Refitter for MixtureRefit {
    fn request(&self, _: &SharedModel) -> RefitRequest {
        RefitRequest::Mixture(EmStep::REFINING)
    }

    fn answer_len(&self, draft: &Draft) -> usize {
        zero_moments(&draft.parameters).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft) -> Result<Flow, Error> {
        refine_components(&mut draft.parameters, total)?;
        Ok(Flow::count_down(&mut self.steps_left))
    }
}
