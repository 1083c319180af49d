//! One Gaussian over the covariates, fitted by EM before training. Its conditional means are what the network is shown in place
//! of missing numbers, and the mixture starts from it.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use crate::disclosure::Released;
use crate::error::Error;
use crate::mixture::ComponentSearch;
use crate::network::LinearFill;
use crate::roles::{Draft, Parameters};
use crate::settings::{Addition, Settings};
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study, impossible_sums};
use crate::sums::Sum;
use crate::train::mixture_em::{EmStep, choose_covariates, zero_moments};
use crate::train::network::NetworkTraining;

/// The state of EM, and the training that waits for its result.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LinearInitialisation(ComponentSearch, NetworkTraining);

/// An [`EmStep`] that belongs to the column statistics.
#[derive(Clone, Default)]
pub(crate) struct InitialEmStep;

impl InitialEmStep {
    /// Moves the one Gaussian by the `total` of a step. If the sites have withheld everything, no component is left.
    pub(crate) fn absorb(
        search: &mut ComponentSearch,
        total: &[f64],
        parameters: &mut Parameters,
    ) -> Result<Flow, Error> {
        let moments = zero_moments(parameters).read(total);
        if moments.is_empty() {
            parameters.components.clear();
            return Ok(Flow::Done);
        }
        search
            .advance(&mut parameters.components, parameters.covariates.continuous(), &moments)
            .ok_or_else(impossible_sums)?;
        Ok(Flow::done_if(search.is_about_to_split()))
    }
}

impl Request for InitialEmStep {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Statistics)
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        EmStep::SEARCHING.answer(draft, site)
    }
}

impl LinearInitialisation {
    /// There is none if the model does without it, or has no two numbers to predict each other.
    pub(crate) fn start(training: &NetworkTraining, draft: &mut Draft, study: &Study) -> Option<Self> {
        let parameters = &mut draft.parameters;
        let covariates = choose_covariates(parameters, study);
        if covariates.continuous() < 2 || !parameters.hyperparameters.has(Addition::Filling) {
            return None;
        }
        (parameters.components, parameters.covariates) =
            (ComponentSearch::start(covariates.len()), covariates);
        Some(Self(ComponentSearch::default(), training.clone()))
    }

    pub(crate) fn into_training(self) -> NetworkTraining {
        self.1
    }
}

/// The fill that the mixture's first component gives.
fn linear_fill(Parameters { covariates, components, .. }: &Parameters) -> Option<LinearFill> {
    let (numbers, size, gaussian) = (covariates.continuous(), covariates.len(), &components[0]);
    let fields = covariates.iter().take(numbers).map(|covariate| covariate.field).collect();
    let covariance =
        DMatrix::from_fn(numbers, numbers, |row, column| gaussian.covariance[row * size + column]);
    LinearFill::new(fields, gaussian.mean[..numbers].to_vec(), covariance)
}

impl Stage for LinearInitialisation {
    type Model = Draft;
    type Request = InitialEmStep;

    fn phase(&self) -> Phase {
        Phase::Statistics
    }

    fn request(&self, _: &Draft, _: &Study) -> InitialEmStep {
        InitialEmStep
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        zero_moments(&draft.parameters).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        let (Self(search, training), parameters) = (self, &mut draft.parameters);
        let flow = InitialEmStep::absorb(search, total, parameters)?;
        if flow == Flow::Again || parameters.components.is_empty() {
            return Ok(flow);
        }
        draft.network.fill = linear_fill(parameters).ok_or_else(impossible_sums)?.into();
        training.heed_fill(draft, study);
        Ok(Flow::Done)
    }
}
