//! The parts that the roles of a model are made of.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Stacking, StackingWeights};
use crate::calibration::{Calibration, CalibrationBasis};
use crate::data::{CoMissingness, ColumnIndex, FieldIndex, Layout, MnarShift, PerColumn, Schema};
use crate::engine::EngineKind;
use crate::error::{Error, well_formed};
use crate::mixture::{Component, Covariates, Mixture};
use crate::network::LinearFill;
use crate::settings::{Addition, Hyperparameters};

/// The most weights that a network may have.
pub(crate) const MAX_WEIGHTS: usize = 8_000_000;
/// For inference, the network's stacking weight is this many times its excess over a half, and never more than it was.
const INFERENCE_WEIGHT_SLOPE: f64 = 3.0;

/// What a model has in every role: its columns, the base learners beside the network, and how they are stacked.
#[derive(Clone, PartialEq)]
pub(crate) struct Parameters {
    pub(crate) schema: Schema,
    pub(crate) hyperparameters: Hyperparameters,
    /// The variables of the mixture, which the calibrations use too.
    pub(crate) covariates: Covariates,
    /// The mixture's components. A model without a mixture has none.
    pub(crate) components: Vec<Component>,
    pub(crate) calibrations: Vec<Calibration>,
    pub(crate) stacking: Stacking,
    /// The shift of each column that is missing not at random.
    pub(crate) shifts: Vec<MnarShift>,
    pub(crate) purpose: Purpose,
    /// Whether results at a detection limit were censored in the fit. In format 1 they count as the limit itself.
    pub(crate) censors_at_limits: bool,
}

/// What a set of parameters is fitted and used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The most accurate single imputation.
    Prediction,
    /// Draws that do not bias an analysis. See [`Parameters::for_inference`].
    Inference,
}

impl Purpose {
    /// The stored formats hold the purpose as a flag.
    pub(super) fn from_flag(is_for_inference: bool) -> Self {
        if is_for_inference { Self::Inference } else { Self::Prediction }
    }
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct NetworkParameters {
    pub(crate) weights: Vec<f32>,
    /// The linear imputation that the network is shown in place of missing values.
    pub(crate) fill: Arc<LinearFill>,
    /// The engine that trained the network, and runs it.
    pub(crate) engine: EngineKind,
}

/// What an ordinary study notes about its rows, so that the model can be evaluated on them.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Origin {
    /// Which columns tend to be missing together.
    pub(crate) ties: CoMissingness,
    pub(crate) holdout: Holdout,
    /// Whether the mixture was fitted under the disclosure rule, which format 1 lacks.
    pub(crate) is_screened: bool,
    /// The mixture before it was refined on the held-out rows, by which a site judges the model on those. Formats 1 and 2 lack it.
    pub(crate) unrefined: Vec<Component>,
}

/// What analyses know beyond the model that they start from. It is in no model file.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Amendments {
    /// The columns as they now are, if they were measured again. The model's own come first, in their order; but one of codes may have
    /// become one of numbers, and one of categories may have further ones.
    pub(crate) schema: Option<Schema>,
    /// One Gaussian over other covariates than the mixture's, if that leaves out an analysed column.
    pub(crate) gaussian: Option<(Covariates, Component)>,
    /// The share of each of the model's columns that is missing. It is empty if that is not known.
    pub(crate) missing_shares: PerColumn<f64>,
}

impl Amendments {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// All that a site needs to tell which of its rows it holds out.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Holdout {
    pub(crate) seed: u64,
    /// The number of rows over all sites, which is zero until they are counted.
    pub(crate) rows: u64,
    /// The share of patients to hold out, if the plan sets it.
    pub(crate) share: Option<f64>,
}

impl Parameters {
    pub(crate) fn unfitted(schema: Schema, hyperparameters: Hyperparameters) -> Self {
        Self {
            schema,
            hyperparameters,
            covariates: Covariates::default(),
            components: Vec::new(),
            calibrations: Vec::new(),
            stacking: Stacking::default(),
            shifts: Vec::new(),
            purpose: Purpose::Prediction,
            censors_at_limits: true,
        }
    }

    pub(crate) fn layout(&self) -> Layout {
        Layout::new(&self.schema)
    }

    /// These parameters as refits are fitted and drawn from.
    ///
    /// Two things that sharpen an imputation would bias an analysis, as when the patients with high values drop out. The mixture
    /// reads a row's number of missing values, which says nothing under MAR. And the network pulls towards the values that it
    /// has seen, so it takes part only as far as it has proved the better learner.
    pub(crate) fn for_inference(mut self) -> Self {
        if !self.components.is_empty() {
            for field in self.covariates.iter().map(|covariate| covariate.field).collect::<BTreeSet<_>>() {
                let Some(weights) = self.stacking.weights.get_mut(field) else { continue };
                let proven = INFERENCE_WEIGHT_SLOPE * (weights.network() - 0.5);
                *weights = StackingWeights::giving_network(proven.min(weights.network()).max(0.0));
            }
        }
        self.calibrations.iter_mut().for_each(Calibration::forget_slopes);
        Self { purpose: Purpose::Inference, ..self }
    }

    /// A warning, if this kind of model is known to give draws that bias an analysis.
    pub(crate) fn doubt_about_draws(&self) -> Option<&'static str> {
        let is_full =
            self.hyperparameters.has(Addition::Mixture) && self.hyperparameters.has(Addition::Calibration);
        (!is_full).then_some("Draws from a network alone can bias a regression badly. For inference, train the default model: remove `kind` and `without` under [model].")
    }

    /// The mixture, ready to be conditioned on rows.
    pub(crate) fn mixture(&self, layout: &Layout) -> Result<Mixture, Error> {
        well_formed(self.covariates.fits(layout), "covariates")?;
        well_formed(!self.covariates.is_empty() || self.components.is_empty(), "subgroups")?;
        Mixture::new(&self.components, &self.covariates)
    }

    pub(crate) fn is_in_mixture(&self, field: FieldIndex) -> bool {
        !self.components.is_empty() && self.covariates.of_field(field).is_some()
    }

    /// What the calibrations' terms are made from.
    pub(crate) fn basis<'l>(&'l self, layout: &'l Layout) -> CalibrationBasis<'l> {
        CalibrationBasis { layout, covariates: &self.covariates, components: self.components.len() }
    }

    /// The calibrations to change, and the [basis](Self::basis) that changing them needs.
    pub(crate) fn calibrations_mut<'l>(
        &'l mut self,
        layout: &'l Layout,
    ) -> (CalibrationBasis<'l>, &'l mut [Calibration]) {
        let basis =
            CalibrationBasis { layout, covariates: &self.covariates, components: self.components.len() };
        (basis, &mut self.calibrations)
    }

    pub(crate) fn calibration_of(&self, gold: FieldIndex) -> Option<&Calibration> {
        self.calibrations.iter().find(|calibration| calibration.field == gold)
    }

    /// Whether no correction beat a gold field's surrogate, over all sites.
    pub(crate) fn keeps_surrogate(&self, gold: FieldIndex) -> bool {
        self.calibration_of(gold).is_some_and(|calibration| calibration.keeps_surrogate)
    }

    /// Whether the network is the only base learner that predicts this field.
    pub(crate) fn is_left_to_network(&self, field: FieldIndex) -> bool {
        !self.is_in_mixture(field) && self.calibration_of(field).is_none()
    }

    /// The columns whose fields are [left to the network](Self::is_left_to_network).
    pub(crate) fn left_to_network<'l>(
        &'l self,
        layout: &'l Layout,
    ) -> impl Iterator<Item = ColumnIndex> + 'l {
        layout.fields.iter().filter(|field| self.is_left_to_network(field.index)).map(|field| field.column)
    }
}
