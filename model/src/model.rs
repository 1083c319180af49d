//! A trained model: everything that completing a table needs.

use serde::{Deserialize, Serialize};

use crate::calibration::Calibration;
use crate::covariates::{Covariate, MAX_COVARIATES};
use crate::design::Design;
use crate::error::{Error, well_formed};
use crate::mixture::{Component, Precisions};
use crate::network::Network;
use crate::random::Seed;
use crate::refit::{MAX_REFITS, Refit};
use crate::schema::Schema;

/// The most weights that a network may have.
pub(crate) const MAX_WEIGHTS: usize = 8_000_000;

/// A trained model. It holds no row, no site's name and no time.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub(crate) schema: Schema,
    pub(crate) design: Design,
    #[serde(with = "crate::weights::packed")]
    pub(crate) weights: Vec<f32>,
    pub(crate) covariates: Vec<Covariate>,
    pub(crate) components: Vec<Component>,
    pub(crate) calibrations: Vec<Calibration>,
    /// For each field, the network's share in the blend.
    pub(crate) network_weights: Vec<f64>,
    /// For each continuous field, what the predicted standard deviation is multiplied by so that
    /// intervals cover as they claim.
    pub(crate) widenings: Vec<f64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) refits: Vec<Refit>,
}

/// A model whose parts were found to fit together, ready to be asked about rows.
pub(crate) struct Prepared<'m> {
    pub(crate) model: &'m Model,
    pub(crate) network: Network,
    pub(crate) mixture: Precisions,
    /// The mixture's distribution of the labels alone.
    pub(crate) labels: Precisions,
    /// Seeds the network's draws. Without it the network is not run, and has no opinion worth reading.
    pub(crate) latent_seed: Option<Seed>,
}

impl Model {
    /// A model with nothing fitted yet.
    pub(crate) fn blank(schema: Schema, design: Design) -> Self {
        Self {
            schema,
            design,
            weights: Vec::new(),
            covariates: Vec::new(),
            components: Vec::new(),
            calibrations: Vec::new(),
            network_weights: Vec::new(),
            widenings: Vec::new(),
            refits: Vec::new(),
        }
    }

    /// The columns that the model knows.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// The number of weights in the network.
    pub fn weight_count(&self) -> usize {
        self.weights.len()
    }

    pub(crate) fn continuous_covariates(&self) -> usize {
        self.covariates.partition_point(|covariate| covariate.label.is_none())
    }

    pub(crate) fn prepare(&self) -> Result<Prepared<'_>, Error> {
        self.schema.check()?;
        self.design.check()?;
        let network = Network::new(&self.schema, &self.design);
        let (layout, covariates) = (&network.layout, self.covariates.len());
        let finite = self.weights.iter().fold(true, |finite, weight| finite & weight.is_finite());
        well_formed(layout.inputs > 0 && self.weights.len() == network.layers.len() && finite, "weights")?;
        well_formed(
            covariates <= MAX_COVARIATES && self.covariates.iter().all(|covariate| covariate.fits(layout)),
            "covariates",
        )?;
        well_formed(covariates > 0 || self.components.is_empty(), "subgroups")?;
        well_formed(
            self.calibrations
                .iter()
                .all(|calibration| calibration.fits(layout, covariates, self.components.len())),
            "calibrations",
        )?;
        well_formed(
            self.network_weights.len() == layout.fields.len()
                && self.widenings.len() == layout.continuous
                && self.network_weights.iter().chain(&self.widenings).all(|factor| factor.is_finite()),
            "blends",
        )?;
        well_formed(self.covariates.is_sorted_by_key(|covariate| covariate.label.is_some()), "covariates")?;
        well_formed(self.refits.len() <= MAX_REFITS as usize, "refits")?;
        let mixture = Precisions::new(&self.components, covariates)?;
        Ok(Prepared {
            model: self,
            mixture,
            labels: Precisions::of_labels(&self.components, self.continuous_covariates())?,
            network,
            latent_seed: Some(Seed(0)),
        })
    }
}

impl std::fmt::Debug for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Model").field("design", &self.design).finish_non_exhaustive()
    }
}
