//! A model's parameters as fitted to one bootstrap sample. Each draw takes its own, so that the
//! draws differ by what is unknown about the parameters too.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Model;
use crate::calibration::Calibration;
use crate::data::{Departure, FieldIndex, Layout};
use crate::mixture::Component;
use crate::settings::Addition;

/// For inference the network's share is this many times what it has beyond a half, and no more than it has in a guess.
const PROOF: f64 = 3.0;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Refit {
    /// Empty where no draw needs the network.
    #[serde(with = "crate::math::packed")]
    pub(crate) weights: Vec<f32>,
    pub(crate) components: Vec<Component>,
    pub(crate) calibrations: Vec<Calibration>,
    /// Whether it was fitted [for inference](Model::for_inference), as those of format 1 were not.
    #[serde(default)]
    pub(crate) is_for_inference: bool,
    /// Empty unless some are estimated.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) departures: Vec<Departure>,
}

impl Model {
    /// How many times the model was refitted for multiple imputation.
    pub fn refit_count(&self) -> usize {
        self.refits.len()
    }

    /// A warning, if this kind of model is known to give draws that bias an analysis.
    pub fn doubt_about_draws(&self) -> Option<&'static str> {
        let is_full =
            self.hyperparameters.has(Addition::Mixture) && self.hyperparameters.has(Addition::Calibration);
        (!is_full).then_some("Draws from a network alone can bias a regression badly. For inference, train the default model: remove `kind` and `without` under [model].")
    }

    /// The model as its refits are fitted and drawn from. Two things that sharpen a guess would bias an analysis, as when the
    /// patients with high values drop out. The mixture reads a row's number of gaps, which says nothing if they are at random.
    /// And the network pulls towards the values that it has seen, so it takes part only as far as it has proved the better.
    pub(crate) fn for_inference(mut self) -> Self {
        for field in self.covariates.iter().map(|own| own.field).collect::<BTreeSet<_>>() {
            if let Some(weight) = self.stacking_weights.get_mut(field).filter(|_| !self.components.is_empty())
            {
                *weight = (PROOF * (*weight - 0.5)).min(*weight).max(0.0);
            }
        }
        Self {
            is_for_inference: true,
            adaptation: self.adaptation.map(|own| own.for_inference().into()),
            ..self
        }
    }

    /// The model behind a draw: that of a refit, taken in turn, or this one if it has none.
    pub(crate) fn for_draw(&self, draw: usize) -> Self {
        let refit = draw.checked_rem(self.refits.len()).map(|at| &self.refits[at]);
        let weights = refit.map(|refit| &refit.weights).filter(|weights| !weights.is_empty());
        let own = Self {
            schema: self.schema.clone(),
            hyperparameters: self.hyperparameters.clone(),
            weights: weights.unwrap_or(&self.weights).clone(),
            covariates: self.covariates.clone(),
            components: refit.map_or(&self.components, |refit| &refit.components).clone(),
            calibrations: refit.map_or(&self.calibrations, |refit| &refit.calibrations).clone(),
            stacking_weights: self.stacking_weights.clone(),
            interval_scales: self.interval_scales.clone(),
            refits: Vec::new(),
            is_screened: self.is_screened,
            knows_limits: self.knows_limits,
            shape_weights: self.shape_weights.clone(),
            fill: self.fill.clone(),
            ties: Default::default(),
            holdout: self.holdout,
            engine: self.engine,
            departures: refit
                .map(|own| &own.departures)
                .filter(|own| !own.is_empty())
                .unwrap_or(&self.departures)
                .clone(),
            is_for_inference: false,
            privacy: self.privacy,
            shallow: self.shallow.clone(),
            adaptation: self.adaptation.clone(),
            guide: self.guide.clone(),
        };
        if refit.is_some_and(|refit| refit.is_for_inference) { own.for_inference() } else { own }
    }

    /// Whether the mixture has this field.
    pub(crate) fn mixes(&self, field: FieldIndex) -> bool {
        !self.components.is_empty() && self.covariates.of_field(field).is_some()
    }

    /// Whether some field is left to the network, because neither the mixture nor a calibration has it.
    pub(crate) fn draws_from_network(&self, layout: &Layout) -> bool {
        layout.fields.keys().any(|field| !self.mixes(field) && self.calibration_of(field).is_none())
    }
}
