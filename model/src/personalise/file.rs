//! What a site's own stage leaves: the site file.

use std::collections::BTreeMap;
use std::sync::Arc;

use safetensors::SafeTensors;
use safetensors::tensor::TensorView;
use serde::{Deserialize, Serialize};

use super::adaptation::Adaptation;
use super::site_model::SiteModel;
use crate::data::PerField;
use crate::error::{Error, well_formed};
use crate::evaluate::Figures;
use crate::impute::{Guide, Reliance};
use crate::math::random::Seed;
use crate::results::{Accuracy, Correction, Evaluation, Gain, GroupErrors};
use crate::roles::{BaseLearnerKind, ModelRecord, SharedModel, StudyModel};

/// The site is stored as MessagePack, since its forests have very many numbers.
const FORMAT: u32 = 3;
const JSON_FORMAT: u32 = 2;
/// The key in the metadata that holds the format.
const KEY: &str = "htree-site";
/// The tensor of bytes that holds the site, since the size of the metadata is limited.
const TENSOR: &str = "site";

/// A model's adaptation to one site's rows. It describes those patients, so it must stay at the site.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Site {
    #[serde(rename = "model")]
    fingerprint: Fingerprint,
    adaptation: Arc<Adaptation>,
    columns: Vec<Accuracy>,
    pairs: Vec<Correction>,
    #[serde(default)]
    by_group: BTreeMap<String, GroupErrors>,
    warnings: Vec<String>,
    /// There is one after a private study, and the adaptation then belongs to it.
    #[serde(default, skip_serializing_if = "Option::is_none", rename = "home")]
    local_model: Option<Arc<LocalModel>>,
    #[serde(skip)]
    has_json_format: bool,
}

/// The model that a site fitted alone after a private study, how that went, and how far it relies on the study's model.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct LocalModel(pub(super) SharedModel, pub(super) Evaluation, pub(super) PerField<Reliance>);

/// Tells the model that a site file belongs to from any other.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Fingerprint(u64);

impl Fingerprint {
    pub(super) fn of(model: &StudyModel) -> Self {
        match model {
            StudyModel::Shared(model) => Self::of_shared(model),
            StudyModel::Private(model) => {
                let json = serde_json::to_string(&ModelRecord::from(model.clone())).unwrap_or_default();
                Self(Seed(0).named(&json).0)
            }
        }
    }

    /// It leaves out the refits and the MNAR shifts, which a study still changes after the site has first adapted the model.
    pub(super) fn of_shared(SharedModel { parameters, network, .. }: &SharedModel) -> Self {
        let means = parameters.components.iter().flat_map(|component| &component.mean);
        let network_weights =
            parameters.stacking.weights.iter().map(|weights| &weights[BaseLearnerKind::Network]);
        let numbers = means.chain(network_weights).chain(&parameters.stacking.interval_scales);
        Self(Seed(0).of_cells(&network.weights).of_numbers(numbers).0)
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::Malformed(format!("this is not a whole site file ({cause})"))
}

impl Site {
    pub(super) fn new(
        fingerprint: Fingerprint,
        adaptation: Adaptation,
        Figures { columns, pairs, by_group }: Figures,
        warnings: Vec<String>,
    ) -> Self {
        Self {
            fingerprint,
            adaptation: adaptation.into(),
            columns,
            pairs,
            by_group,
            warnings,
            local_model: None,
            has_json_format: false,
        }
    }

    /// Turns the site file of a `local_model` into that of the private study whose model guides it.
    pub(super) fn guided_by(
        mut self,
        study_model: &StudyModel,
        local_model: LocalModel,
        Figures { columns, pairs, by_group }: Figures,
        warning: Option<String>,
    ) -> Self {
        self.warnings.extend(warning);
        let (fingerprint, local_model) = (Fingerprint::of(study_model), Some(local_model.into()));
        Self { fingerprint, columns, pairs, by_group, local_model, ..self }
    }

    /// Notes beside each column's error the one that the site would have had `alone`.
    pub(super) fn with_errors_alone(mut self, alone: &Figures) -> Self {
        for accuracy in &mut self.columns {
            accuracy.alone =
                alone.columns.iter().find(|alone| alone.column == accuracy.column).map(|alone| alone.error);
        }
        for (column, errors) in &mut self.by_group {
            errors.alone = alone.by_group.get(column).map(|alone| alone.error).unwrap_or_default();
        }
        self
    }

    pub(crate) fn is_for(&self, model: &StudyModel) -> bool {
        self.fingerprint == Fingerprint::of(model)
    }

    /// Checks that the site file fits the `model`, and joins the two.
    pub(crate) fn applied_to(&self, model: StudyModel) -> Result<SiteModel, Error> {
        if !self.is_for(&model) {
            return Err(Error::Unusable("the site file belongs to another model".into()));
        }
        let (base, guide) = match self.local_model.as_deref() {
            None => (model, None),
            Some(LocalModel(local, _, reliances)) => {
                let is_sound =
                    |reliance: &Reliance| (0.0..=1.0).contains(&reliance.share) && reliance.level.is_finite();
                let fields = local.prepare()?.layout().fields.len();
                well_formed(reliances.len() == fields && reliances.iter().all(is_sound), "adaptations")?;
                let mut guide = Guide::new(&model, &local.parameters.schema);
                guide.reliances.clone_from(reliances);
                (StudyModel::Shared(local.clone()), Some(guide.into()))
            }
        };
        let (prepared, parameters) = (base.prepare()?, base.parameters());
        let fits = self.adaptation.fits(&parameters.schema, prepared.layout(), parameters.covariates.len());
        well_formed(fits, "adaptations")?;
        Ok(SiteModel { base, adaptation: self.adaptation.clone(), guide })
    }

    /// Whether it was read from a file of release 0.2. Adapting the model again would give other imputations than that release did.
    pub fn is_of_an_earlier_release(&self) -> bool {
        self.has_json_format
    }

    /// After a private study, what was measured of the model that the site fitted by itself. It has the subgroups.
    pub fn own_evaluation(&self) -> Option<&Evaluation> {
        self.local_model.as_deref().map(|LocalModel(_, evaluation, _)| evaluation)
    }

    /// The errors of imputed values at this site, on its held-out rows.
    pub fn columns(&self) -> &[Accuracy] {
        &self.columns
    }

    /// Those errors pooled over the continuous columns, and over the categorical ones, beside what the site would have had alone.
    pub fn gains(&self) -> Vec<Gain> {
        [true, false]
            .into_iter()
            .filter_map(|are_numbers| Gain::new(&self.columns, &self.by_group, are_numbers))
            .collect()
    }

    /// The errors of corrected values at this site.
    pub fn pairs(&self) -> &[Correction] {
        &self.pairs
    }

    /// What the site should know, and what to do about it.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The site file's content. Equal sites give equal bytes.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let content = rmp_serde::to_vec_named(self).map_err(damaged)?;
        let tensor =
            TensorView::new(safetensors::Dtype::U8, vec![content.len()], &content).map_err(damaged)?;
        safetensors::serialize([(TENSOR, tensor)], Some([(KEY.into(), FORMAT.to_string())].into()))
            .map_err(damaged)
    }

    /// Reads a site file's content.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let (_, metadata) = SafeTensors::read_metadata(bytes).map_err(damaged)?;
        let format = metadata.metadata().as_ref().and_then(|metadata| metadata.get(KEY)?.parse::<u32>().ok());
        match format.ok_or_else(|| damaged("it holds something else, such as a model"))? {
            format @ (JSON_FORMAT | FORMAT) => {
                let tensors = SafeTensors::deserialize(bytes).map_err(damaged)?;
                let content = tensors.tensor(TENSOR).map_err(damaged)?.data();
                let site = match format {
                    JSON_FORMAT => serde_json::from_slice(content)
                        .ok()
                        .map(|site| Self { has_json_format: true, ..site }),
                    _ => rmp_serde::from_slice(content).ok(),
                };
                // The parser's message could quote a value.
                site.ok_or_else(|| damaged("its content is garbled"))
            }
            format => Err(Error::Malformed(format!(
                "the site file has format {format}, but this release reads formats up to {FORMAT}; install a newer release"
            ))),
        }
    }
}

/// Shows nothing, so that no value can reach a log.
impl std::fmt::Debug for Site {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Site").finish_non_exhaustive()
    }
}
