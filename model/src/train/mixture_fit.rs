//! Fitting the mixture: first a search for its components, and after the evaluation a refinement on all rows.

use serde::{Deserialize, Serialize};

use super::mixture_em::{EmStep, choose_covariates, refine_components, zero_moments};
use crate::error::Error;
use crate::mixture::{ComponentSearch, divide_by_a_category};
use crate::roles::Draft;
use crate::settings::Addition;
use crate::stage::{Flow, Phase, Stage, Study, impossible_sums};
use crate::sums::Sum;

const REFINING_STEPS: u32 = 4;

/// Splits components for as long as that pays, on the rows that are not held out.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct MixtureSearch(ComponentSearch);

impl MixtureSearch {
    /// There is none if the model does without a mixture, or has no covariates.
    pub(crate) fn start(Draft { parameters, .. }: &mut Draft, study: &Study) -> Option<Self> {
        if parameters.components.is_empty() {
            parameters.covariates = choose_covariates(parameters, study);
        }
        if parameters.covariates.is_empty() || !parameters.hyperparameters.has(Addition::Mixture) {
            parameters.components.clear();
            return None;
        }
        if parameters.components.is_empty() {
            parameters.components = ComponentSearch::start(parameters.covariates.len());
        }
        parameters.stacking.give_network_everywhere(0.5);
        Some(Self(ComponentSearch::default()))
    }

    /// Ends the search once the components have been split one time.
    pub(crate) fn split_no_further(&mut self) {
        self.0.split_no_further();
    }
}

impl Stage for MixtureSearch {
    type Model = Draft;
    type Request = EmStep;

    fn phase(&self) -> Phase {
        Phase::Subgroups
    }

    fn request(&self, _: &Draft, _: &Study) -> EmStep {
        EmStep::SEARCHING
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        zero_moments(&draft.parameters).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        let parameters = &mut draft.parameters;
        let moments = zero_moments(parameters).read(total);
        if moments.is_empty() {
            study.evaluation.warn("No site has enough patients for the sums that find subgroups, so there are none. Larger sites or a lower `min_count` would help.");
            if parameters.components.len() == 1 {
                parameters.components.clear();
                parameters.stacking.give_network_everywhere(1.0);
            }
            return Ok(Flow::Done);
        }
        let is_done =
            self.0.advance(&mut parameters.components, parameters.covariates.continuous(), &moments);
        if is_done == Some(true) {
            divide_by_a_category(
                &mut parameters.components,
                &parameters.covariates,
                study.evaluation.rows as f64,
            );
        }
        is_done.map(Flow::done_if).ok_or_else(impossible_sums)
    }

    fn give_up(&mut self, _: &mut Draft) -> Option<&'static str> {
        Some("the search for subgroups was cut short")
    }
}

/// Once the evaluation is done, the held-out rows are free to improve the mixture.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct MixtureRefinement {
    steps_left: u32,
}

impl MixtureRefinement {
    /// Drops what served only the evaluation, and must not be handed out. There is no stage without a mixture.
    pub(crate) fn start(draft: &mut Draft) -> Option<Self> {
        draft.parameters.calibrations.iter_mut().for_each(|calibration| calibration.forget_leverage());
        draft.origin.unrefined = draft.parameters.components.clone();
        (!draft.parameters.components.is_empty()).then_some(Self { steps_left: REFINING_STEPS })
    }
}

impl Stage for MixtureRefinement {
    type Model = Draft;
    type Request = EmStep;

    fn phase(&self) -> Phase {
        Phase::Evaluation
    }

    /// Its sums share the fitting rows with those of the search.
    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Subgroups)
    }

    fn request(&self, _: &Draft, _: &Study) -> EmStep {
        EmStep::REFINING
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        zero_moments(&draft.parameters).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, _: &mut Study) -> Result<Flow, Error> {
        refine_components(&mut draft.parameters, total)?;
        draft.origin.is_screened = true;
        Ok(Flow::count_down(&mut self.steps_left))
    }

    fn give_up(&mut self, _: &mut Draft) -> Option<&'static str> {
        Some("the subgroups were not refined")
    }
}
