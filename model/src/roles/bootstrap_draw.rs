//! Refits to bootstrap samples. Each multiple imputation takes one, so that the imputations also differ by what is unknown
//! about the parameters.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{NetworkParameters, Parameters, Prepared, Purpose};
use crate::calibration::Calibration;
use crate::data::MnarShift;
use crate::error::Error;
use crate::mixture::Component;

/// The base learners as they were fitted to one bootstrap sample.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Refit {
    /// The network's weights, or none if the network was not refitted. They are the bulk of a model, so its copies share them.
    #[serde(with = "crate::math::packed")]
    pub(super) weights: Arc<[f32]>,
    pub(super) components: Vec<Component>,
    calibrations: Vec<Calibration>,
    /// Whether it was fitted [for inference](Parameters::for_inference), which the refits of format 1 were not.
    #[serde(default)]
    is_for_inference: bool,
    /// This refit's MNAR shifts, if the study estimates any. Otherwise the model's own apply.
    #[serde(default, skip_serializing_if = "Vec::is_empty", rename = "departures")]
    pub(crate) shifts: Vec<MnarShift>,
}

impl Refit {
    /// Keeps what was refitted of these `parameters`, and the network's `weights` if those were too.
    pub(crate) fn new(parameters: &Parameters, weights: Option<&[f32]>) -> Self {
        Self {
            weights: weights.unwrap_or_default().into(),
            components: parameters.components.clone(),
            calibrations: parameters.calibrations.clone(),
            is_for_inference: parameters.purpose == Purpose::Inference,
            shifts: Vec::new(),
        }
    }

    pub(crate) fn purpose(&self) -> Purpose {
        Purpose::from_flag(self.is_for_inference)
    }
}

/// The model behind one multiple imputation: the shared model, with one refit's base learners in place of its own.
pub(crate) struct BootstrapDraw {
    parameters: Parameters,
    network: NetworkParameters,
}

impl BootstrapDraw {
    pub(super) fn new(parameters: &Parameters, network: &NetworkParameters, refit: &Refit) -> Self {
        let shifts = if refit.shifts.is_empty() { &parameters.shifts } else { &refit.shifts };
        let weights = if refit.weights.is_empty() { &network.weights[..] } else { &refit.weights };
        let parameters = Parameters {
            components: refit.components.clone(),
            calibrations: refit.calibrations.clone(),
            shifts: shifts.clone(),
            ..parameters.clone()
        };
        Self {
            parameters: if refit.is_for_inference { parameters.for_inference() } else { parameters },
            network: NetworkParameters { weights: weights.to_vec(), fill: network.fill.clone(), ..*network },
        }
    }

    pub(crate) fn prepare(&self) -> Result<Prepared<'_>, Error> {
        Prepared::with_network(&self.parameters, &self.network)
    }
}
