//! A model's parameters as fitted to one bootstrap sample. Each draw takes its own, so that the
//! draws differ by what is unknown about the parameters too.

use serde::{Deserialize, Serialize};

use crate::calibration::Calibration;
use crate::layout::Layout;
use crate::mixture::Component;
use crate::model::Model;
use crate::settings::Addition;

/// The most refits that a model may have.
pub(crate) const MAX_REFITS: u32 = 100;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Refit {
    /// Empty where no draw needs the network.
    #[serde(with = "crate::weights::packed")]
    pub(crate) weights: Vec<f32>,
    pub(crate) components: Vec<Component>,
    pub(crate) calibrations: Vec<Calibration>,
}

impl Model {
    /// How many times the model was refitted for multiple imputation.
    pub fn refit_count(&self) -> usize {
        self.refits.len()
    }

    /// A warning, if this kind of model is known to give draws that bias an analysis.
    pub fn doubt_about_draws(&self) -> Option<&'static str> {
        let is_full = self.design.has(Addition::Mixture) && self.design.has(Addition::Calibration);
        (!is_full).then_some("Draws from a network alone can bias a regression badly. For inference, train the default model: remove `kind` and `without` under [model].")
    }

    /// The model behind a draw: that of a refit, taken in turn, or this one if it has none.
    pub(crate) fn for_draw(&self, draw: usize) -> Self {
        let refit = draw.checked_rem(self.refits.len()).map(|at| &self.refits[at]);
        let weights = refit.map(|refit| &refit.weights).filter(|weights| !weights.is_empty());
        Self {
            schema: self.schema.clone(),
            design: self.design.clone(),
            weights: weights.unwrap_or(&self.weights).clone(),
            covariates: self.covariates.clone(),
            components: refit.map_or(&self.components, |refit| &refit.components).clone(),
            calibrations: refit.map_or(&self.calibrations, |refit| &refit.calibrations).clone(),
            network_weights: self.network_weights.clone(),
            widenings: self.widenings.clone(),
            refits: Vec::new(),
        }
    }

    /// Whether the mixture has this field.
    pub(crate) fn mixes(&self, field: usize) -> bool {
        !self.components.is_empty() && self.covariates.iter().any(|covariate| covariate.field == field)
    }

    pub(crate) fn calibrates(&self, field: usize) -> bool {
        self.calibrations.iter().any(|calibration| calibration.field == field)
    }

    /// Whether some field is left to the network, because neither the mixture nor a calibration has it.
    pub(crate) fn draws_from_network(&self, layout: &Layout) -> bool {
        (0..layout.fields.len()).any(|at| !self.mixes(at) && !self.calibrates(at))
    }
}
