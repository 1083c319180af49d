//! A model as it is sent and stored.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Amendments, Holdout, NetworkParameters, Origin, Parameters, Purpose, Refit, Stacking, StackingWeights,
};
use crate::calibration::Calibration;
use crate::data::{CoMissingness, MnarShift, PerField, Schema};
use crate::engine::EngineKind;
use crate::mixture::{Component, Covariates};
use crate::network::{LinearFill, ShallowNetwork};
use crate::settings::{Hyperparameters, ModelSettings, Privacy};

/// The keys of a model in a question, a checkpoint, a model file or a site file, whatever its role. Nothing in it has been
/// checked, and a question leaves out the parts that its answer does not need. The roles' types explain the parts.
///
/// The keys and their order are a released format. A site's privacy ledger also knows a question by its bytes.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ModelRecord {
    pub(crate) schema: Schema,
    #[serde(rename = "design")]
    pub(crate) hyperparameters: Hyperparameters,
    #[serde(with = "crate::math::packed")]
    pub(crate) weights: Vec<f32>,
    pub(crate) covariates: Covariates,
    pub(crate) components: Vec<Component>,
    pub(crate) calibrations: Vec<Calibration>,
    #[serde(rename = "network_weights")]
    stacking_weights: PerField<StackingWeights>,
    #[serde(rename = "widenings")]
    interval_scales: PerField<f64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) refits: Vec<Refit>,
    #[serde(default)]
    is_screened: bool,
    #[serde(default, rename = "knows_limits")]
    pub(crate) censors_at_limits: bool,
    #[serde(default, rename = "shape_weights")]
    bin_shares: PerField<f64>,
    #[serde(default)]
    pub(crate) fill: Arc<LinearFill>,
    #[serde(default)]
    pub(crate) ties: CoMissingness,
    #[serde(default)]
    holdout: Holdout,
    #[serde(default)]
    engine: EngineKind,
    #[serde(default, skip_serializing_if = "Vec::is_empty", rename = "departures")]
    pub(crate) shifts: Vec<MnarShift>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_for_inference: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) privacy: Option<Privacy>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) shallow: Option<ShallowNetwork>,
    #[serde(default, skip_serializing_if = "Amendments::is_empty")]
    pub(crate) amendments: Amendments,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) unrefined: Vec<Component>,
}

impl ModelRecord {
    /// A record without refits, and without the parts of a private study.
    pub(super) fn of(parameters: Parameters, network: NetworkParameters, origin: Origin) -> Self {
        Self {
            schema: parameters.schema,
            hyperparameters: parameters.hyperparameters,
            weights: network.weights,
            covariates: parameters.covariates,
            components: parameters.components,
            calibrations: parameters.calibrations,
            stacking_weights: parameters.stacking.weights,
            interval_scales: parameters.stacking.interval_scales,
            refits: Vec::new(),
            is_screened: origin.is_screened,
            censors_at_limits: parameters.censors_at_limits,
            bin_shares: parameters.stacking.bin_shares,
            fill: network.fill,
            ties: origin.ties,
            holdout: origin.holdout,
            engine: network.engine,
            shifts: parameters.shifts,
            is_for_inference: parameters.purpose == Purpose::Inference,
            privacy: None,
            shallow: None,
            amendments: Amendments::default(),
            unrefined: origin.unrefined,
        }
    }

    /// The reverse of [`Self::of`].
    pub(super) fn into_parts(self) -> (Parameters, NetworkParameters, Origin) {
        let parameters = Parameters {
            schema: self.schema,
            hyperparameters: self.hyperparameters,
            covariates: self.covariates,
            components: self.components,
            calibrations: self.calibrations,
            stacking: Stacking {
                weights: self.stacking_weights,
                interval_scales: self.interval_scales,
                bin_shares: self.bin_shares,
            },
            shifts: self.shifts,
            purpose: Purpose::from_flag(self.is_for_inference),
            censors_at_limits: self.censors_at_limits,
        };
        let network = NetworkParameters { weights: self.weights, fill: self.fill, engine: self.engine };
        (
            parameters,
            network,
            Origin {
                ties: self.ties,
                holdout: self.holdout,
                is_screened: self.is_screened,
                unrefined: self.unrefined,
            },
        )
    }

    /// A record of nothing but columns and MNAR shifts.
    pub(crate) fn bare(schema: Schema, shifts: Vec<MnarShift>) -> Self {
        let hyperparameters = Hyperparameters::new(&ModelSettings::default(), 1, 0);
        let parameters = Parameters { shifts, ..Parameters::unfitted(schema, hyperparameters) };
        Self::of(parameters, NetworkParameters::default(), Origin::default())
    }

    /// The columns that a site's rows must have.
    pub(crate) fn current_schema(&self) -> &Schema {
        self.amendments.schema.as_ref().unwrap_or(&self.schema)
    }

    pub(super) fn has_private_parts(&self) -> bool {
        self.privacy.is_some() || self.shallow.is_some()
    }
}
