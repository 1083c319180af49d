//! A trained model: everything that completing a table needs.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Guide, Refit};
use crate::adaptation::{Adaptation, Adjustment, Visits};
use crate::analysis::choose_auxiliaries;
use crate::calibration::{Basis, Calibration};
use crate::data::{ColumnIndex, Departure, FieldIndex, Layout, PerField, Rows, Rule, Schema, Ties};
use crate::engine::EngineKind;
use crate::error::{Error, well_formed};
use crate::math::random::Seed;
use crate::mixture::{Component, Covariates, Mixture};
use crate::network::{LinearFill, Network, Shallow};
use crate::settings::{Addition, Hyperparameters, MAX_REFITS, ModelKind, ModelSettings, Privacy};

/// The most weights that a network may have.
pub(crate) const MAX_WEIGHTS: usize = 8_000_000;

/// A trained model. It holds no row, no site's name and no time.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub(crate) schema: Schema,
    #[serde(rename = "design")]
    pub(crate) hyperparameters: Hyperparameters,
    #[serde(with = "crate::math::packed")]
    pub(crate) weights: Vec<f32>,
    pub(crate) covariates: Covariates,
    pub(crate) components: Vec<Component>,
    pub(crate) calibrations: Vec<Calibration>,
    /// For each field, the network's share in the blend.
    #[serde(rename = "network_weights")]
    pub(crate) stacking_weights: PerField<f64>,
    /// For each continuous field, what the predicted standard deviation is multiplied by so that
    /// intervals cover as they claim.
    #[serde(rename = "widenings")]
    pub(crate) interval_scales: PerField<f64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) refits: Vec<Refit>,
    /// Whether the mixture was fitted by a release that has the disclosure rule.
    #[serde(default)]
    pub(crate) is_screened: bool,
    /// Whether results at a limit were censored in its fit. Before, they counted as the limit.
    #[serde(default)]
    pub(crate) knows_limits: bool,
    /// For each continuous field, the share of draws that come from the network's bins.
    #[serde(default)]
    pub(crate) shape_weights: PerField<f64>,
    #[serde(default)]
    pub(crate) fill: Arc<LinearFill>,
    #[serde(default)]
    pub(crate) ties: Ties,
    #[serde(default)]
    pub(crate) holdout: Holdout,
    /// What trained the network, and runs it.
    #[serde(default)]
    pub(crate) engine: EngineKind,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) departures: Vec<Departure>,
    /// See [`Self::for_inference`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_for_inference: bool,
    /// That of the private study which made it. Such a model has no weights, but may have a shallow network.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) privacy: Option<Privacy>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) shallow: Option<Shallow>,
    /// One site's. They are in no question and in no model file.
    #[serde(skip)]
    pub(crate) adaptation: Option<Arc<Adaptation>>,
    #[serde(skip)]
    pub(crate) guide: Option<Arc<Guide>>,
}

/// From which each site can tell the rows that it held out.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Holdout {
    pub(crate) seed: u64,
    /// Over all sites; zero until they are counted.
    pub(crate) rows: u64,
    /// If the plan gives one.
    pub(crate) share: Option<f64>,
}

/// A model whose parts were found to fit together, ready to be asked about rows.
pub(crate) struct Prepared<'m> {
    pub(crate) model: &'m Model,
    pub(crate) network: Network,
    pub(crate) mixture: Mixture,
    /// Seeds the network's draws. Without it the network is not run, and has no prediction worth reading.
    pub(crate) latent_seed: Option<Seed>,
    /// In a draw, how far this site's level of each number is taken to be from its estimate.
    pub(crate) level_errors: PerField<f64>,
    /// Without it, a patient's other rows are not heeded.
    pub(crate) visits: Option<Arc<Visits>>,
    /// The guide's.
    pub(crate) shared: Option<Box<Prepared<'m>>>,
}

impl Model {
    /// A model with nothing fitted yet.
    pub(crate) fn blank(schema: Schema, hyperparameters: Hyperparameters) -> Self {
        Self {
            schema,
            hyperparameters,
            weights: Vec::new(),
            covariates: Covariates::default(),
            components: Vec::new(),
            calibrations: Vec::new(),
            stacking_weights: PerField::new(),
            interval_scales: PerField::new(),
            refits: Vec::new(),
            is_screened: false,
            knows_limits: true,
            shape_weights: PerField::new(),
            fill: Arc::default(),
            ties: Ties::default(),
            holdout: Holdout::default(),
            engine: EngineKind::default(),
            departures: Vec::new(),
            is_for_inference: false,
            privacy: None,
            shallow: None,
            adaptation: None,
            guide: None,
        }
    }

    /// Makes a blank model a private study's, which is the same whatever the plan says of the sites' own.
    pub(crate) fn make_private(&mut self, privacy: Privacy) {
        let given = ModelSettings { without: vec![Addition::Shapes], ..ModelSettings::default() };
        (self.hyperparameters, self.privacy, self.is_screened) =
            (Hyperparameters::new(&given, 1, 0), Some(privacy), true);
        self.engine = EngineKind::default();
    }

    /// Leaves every field to its base learner.
    pub(crate) fn blend_nothing(&mut self) {
        let layout = Layout::new(&self.schema);
        (self.stacking_weights, self.interval_scales) =
            (vec![0.0; layout.fields.len()].into(), vec![1.0; layout.continuous].into());
    }

    /// The guarantee of the private study that made it. The site's own model, which a site file makes of it, has none.
    pub fn privacy(&self) -> Option<Privacy> {
        self.privacy
    }

    /// The columns that the model knows.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// All that its guesses and draws keep to: the schema's rules, and then [those that were found](Self::found_rules).
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.schema.rules.iter().chain(self.found_rules())
    }

    /// The rules that it has from a site file.
    pub fn found_rules(&self) -> &[Rule] {
        self.adaptation.as_ref().map_or(&[], |own| &own.rules)
    }

    /// The number of weights in the network.
    pub fn weight_count(&self) -> usize {
        self.weights.len()
    }

    /// A warning, if this model is of format 1 and seems to hold a patient's row.
    pub fn doubt_about_privacy(&self) -> Option<&'static str> {
        let mut components =
            self.components.iter().chain(self.refits.iter().flat_map(|refit| &refit.components));
        (!self.is_screened && components.any(Component::may_show_a_patient)).then_some(
            "This model was made by an earlier release, and may hold the row of a patient who was nearly the only one with a gap. Guard it as patient data, and replace it by a new study's; see \"Models of format 1\" in docs/security.md.",
        )
    }

    pub(crate) fn basis<'l>(&'l self, layout: &'l Layout) -> Basis<'l> {
        Basis { layout, covariates: &self.covariates, components: self.components.len() }
    }

    pub(crate) fn calibrations_mut<'l>(
        &'l mut self,
        layout: &'l Layout,
    ) -> (Basis<'l>, &'l mut [Calibration]) {
        (
            Basis { layout, covariates: &self.covariates, components: self.components.len() },
            &mut self.calibrations,
        )
    }

    pub(crate) fn calibration_of(&self, field: FieldIndex) -> Option<&Calibration> {
        self.calibrations.iter().find(|calibration| calibration.field == field)
    }

    /// Whether nothing beat a gold field's surrogate.
    pub(crate) fn keeps_surrogate(&self, gold: FieldIndex) -> bool {
        let shared = || self.calibration_of(gold).is_some_and(|calibration| calibration.keeps_surrogate);
        self.adjustment(gold).map_or_else(shared, |own| own.keeps_surrogate)
    }

    pub(crate) fn interval_scale(&self, field: FieldIndex) -> f64 {
        self.adjustment(field).map_or(self.interval_scales[field], |own| own.interval_scale)
    }

    pub(crate) fn adjustment(&self, field: FieldIndex) -> Option<&Adjustment> {
        self.adaptation.as_ref()?.fields[field].as_ref()
    }

    /// How a column's gaps are shifted. An estimate says nothing of a site that never records the column.
    pub(crate) fn departure(&self, column: ColumnIndex) -> Option<&Departure> {
        let is_unrecorded = || self.adaptation.as_ref().is_some_and(|own| own.unrecorded.contains(&column));
        self.departures
            .iter()
            .find(|own| own.column == column && own.shift != 0.0 && (own.sign.is_none() || !is_unrecorded()))
    }

    /// Its own, and those of its refits.
    pub(crate) fn departures_mut(&mut self) -> impl Iterator<Item = &mut Departure> {
        self.refits.iter_mut().flat_map(|own| &mut own.departures).chain(&mut self.departures)
    }

    /// The further columns that inform the gaps of these.
    pub(crate) fn auxiliaries(&self, columns: &[ColumnIndex]) -> Vec<ColumnIndex> {
        choose_auxiliaries(&self.schema, (&self.covariates, &self.components), self.holdout.rows, columns)
    }

    /// The mixture alone, which needs no weights.
    pub(crate) fn mixture(&self, layout: &Layout) -> Result<Mixture, Error> {
        well_formed(self.covariates.fits(layout), "covariates")?;
        well_formed(!self.covariates.is_empty() || self.components.is_empty(), "subgroups")?;
        Mixture::new(&self.components, &self.covariates)
    }

    fn weights_fit(&self, network: &Network) -> bool {
        let (layout, covariates) = (&network.layout, &self.covariates);
        if self.privacy.is_some() {
            let has_no_network = self.weights.is_empty() && self.refits.is_empty();
            let has_no_shapes = layout.bins == 0 && !self.hyperparameters.has(Addition::Shapes);
            let shallow_fits =
                self.shallow.iter().all(|own| own.fits(covariates.len(), covariates.continuous()));
            return has_no_network && has_no_shapes && shallow_fits;
        }
        // Without an early exit, so that the loop is vectorised.
        let are_finite = self.weights.iter().fold(true, |finite, weight| finite & weight.is_finite());
        are_finite
            && layout.inputs > 0
            && self.weights.len() == network.layers.len()
            && self.shallow.is_none()
    }

    /// Checks that its parts fit together, as those of a model from a file or a peer may not.
    pub(crate) fn prepare(&self) -> Result<Prepared<'_>, Error> {
        self.schema.check()?;
        self.hyperparameters.check()?;
        let mut network = Network::new(&self.schema, &self.hyperparameters);
        (network.fill, network.engine) = (self.fill.clone(), self.engine);
        let layout = &network.layout;
        well_formed(self.fill.fits(layout), "fills")?;
        well_formed(self.weights_fit(&network), "weights")?;
        let mixture = self.mixture(layout)?;
        well_formed(self.calibrations.iter().all(|own| own.fits(self.basis(layout))), "calibrations")?;
        well_formed(
            self.stacking_weights.len() == layout.fields.len()
                && self.interval_scales.len() == layout.continuous
                && self.stacking_weights.iter().chain(&self.interval_scales).all(|factor| factor.is_finite()),
            "blends",
        )?;
        well_formed(self.shape_weights.iter().all(|share| (0.0..=1.0).contains(share)), "blends")?;
        well_formed(
            layout.bins == 0
                || self.hyperparameters.has(Addition::Shapes)
                    && self.hyperparameters.kind == ModelKind::Htree,
            "shapes",
        )?;
        well_formed(self.refits.len() <= MAX_REFITS as usize, "refits")?;
        well_formed(self.departures.iter().all(|own| own.fits(&self.schema)), "shifts")?;
        Ok(Prepared {
            model: self,
            mixture,
            network,
            latent_seed: Some(Seed(0)),
            level_errors: PerField::new(),
            visits: None,
            shared: self.guide.as_ref().map(|own| own.shared.prepare().map(Box::new)).transpose()?,
        })
    }

    pub(crate) fn prepare_for(&self, rows: &Rows) -> Result<Prepared<'_>, Error> {
        let (given, known) = (rows.width(), self.schema.columns.len());
        if given != known {
            return Err(Error::Malformed(format!(
                "the rows have {given} columns, but the model has {known}"
            )));
        }
        self.prepare()
    }
}

impl Prepared<'_> {
    pub(crate) fn layout(&self) -> &Layout {
        &self.network.layout
    }
}

impl std::fmt::Debug for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Model").field("hyperparameters", &self.hyperparameters).finish_non_exhaustive()
    }
}
