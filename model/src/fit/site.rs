//! What a site's own stage leaves: the site file.

use std::sync::Arc;

use safetensors::SafeTensors;
use safetensors::tensor::TensorView;
use serde::{Deserialize, Serialize};

use super::{Accuracy, Correction, Evaluation};
use crate::adaptation::Adaptation;
use crate::data::{Layout, PerField};
use crate::error::{Error, well_formed};
use crate::impute::{Guide, Model, Reliance};
use crate::math::random::Seed;

const FORMAT: u32 = 2;
const KEY: &str = "htree-site";
/// The tensor of bytes that holds the site as JSON. The metadata, whose size is limited, holds its format.
const TENSOR: &str = "site";

/// A model's adaptation to one site's rows. It describes those patients, so it must stay at the site.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Site {
    /// Tells its model from any other.
    model: u64,
    adaptation: Arc<Adaptation>,
    columns: Vec<Accuracy>,
    pairs: Vec<Correction>,
    warnings: Vec<String>,
    /// After a private study. The adaptation is then this model's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    home: Option<Arc<Home>>,
}

/// The model that a site fitted alone, how that went, and how far it relies on the shared one.
type Home = (Model, Evaluation, PerField<Reliance>);

fn fingerprint(model: &Model) -> u64 {
    if model.privacy.is_some() {
        let header = serde_json::to_string(model).unwrap_or_default();
        return Seed(0).named(&header).0;
    }
    let moments = model.components.iter().flat_map(|own| &own.mean);
    let numbers = moments.chain(&model.stacking_weights).chain(&model.interval_scales);
    Seed(0).of_cells(&model.weights).of_numbers(numbers).0
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::Malformed(format!("this is not a whole site file ({cause})"))
}

impl Site {
    pub(super) fn new(
        model: &Model,
        adaptation: Adaptation,
        columns: Vec<Accuracy>,
        pairs: Vec<Correction>,
        warnings: Vec<String>,
    ) -> Self {
        Self {
            model: fingerprint(model),
            adaptation: adaptation.into(),
            columns,
            pairs,
            warnings,
            home: None,
        }
    }

    /// One that changes nothing, and says why.
    pub(super) fn unadapted(model: &Model, warning: &str) -> Self {
        let fields = vec![None; Layout::new(&model.schema).fields.len()].into();
        Self::new(
            model,
            Adaptation { fields, ..Adaptation::default() },
            Vec::new(),
            Vec::new(),
            vec![warning.to_owned()],
        )
    }

    /// Makes the site file of a model that was fitted at `home` that of a private study's `shared` one.
    pub(super) fn beside(
        mut self,
        shared: &Model,
        home: Home,
        (columns, pairs): (Vec<Accuracy>, Vec<Correction>),
        warning: Option<String>,
    ) -> Self {
        self.warnings.extend(warning);
        Self { model: fingerprint(shared), columns, pairs, home: Some(home.into()), ..self }
    }

    pub(super) fn with_errors_alone(mut self, alone: &[Accuracy]) -> Self {
        for own in &mut self.columns {
            own.alone = alone.iter().find(|other| other.column == own.column).map(|other| other.error);
        }
        self
    }

    /// After a private study, what was measured of the model that the site fitted by itself. It has the subgroups.
    pub fn own_evaluation(&self) -> Option<&Evaluation> {
        self.home.as_ref().map(|own| &own.1)
    }

    /// The errors of filled cells at this site, on its held-out rows.
    pub fn columns(&self) -> &[Accuracy] {
        &self.columns
    }

    /// The errors of corrected values at this site.
    pub fn pairs(&self) -> &[Correction] {
        &self.pairs
    }

    /// What the site should know, and what to do about it.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Whether it was fitted to `model`.
    pub fn belongs_to(&self, model: &Model) -> bool {
        self.model == fingerprint(model)
    }

    /// The `model`, guessing and drawing as suits this site. Its file stays that of the shared model.
    /// After a private study the result is the site's own model, whose schema may have further columns and labels.
    pub fn adapt(&self, model: Model) -> Result<Model, Error> {
        if !self.belongs_to(&model) {
            return Err(Error::Unusable("the site file belongs to another model".into()));
        }
        let (model, guide) = match self.home.as_deref() {
            None => (model, None),
            Some((own, _, reliances)) => {
                let is_sound = |own: &Reliance| (0.0..=1.0).contains(&own.share) && own.level.is_finite();
                well_formed(
                    reliances.len() == own.prepare()?.layout().fields.len() && reliances.iter().all(is_sound),
                    "adaptations",
                )?;
                let mut guide = Guide::new(&model, &own.schema);
                guide.reliances.clone_from(reliances);
                (own.clone(), Some(guide.into()))
            }
        };
        well_formed(
            self.adaptation.fits(&model.schema, model.prepare()?.layout(), model.covariates.len()),
            "adaptations",
        )?;
        Ok(Model { adaptation: Some(self.adaptation.clone()), guide, ..model })
    }

    /// The site file's content. Equal sites give equal bytes.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let json = serde_json::to_vec(self).map_err(damaged)?;
        let tensor = TensorView::new(safetensors::Dtype::U8, vec![json.len()], &json).map_err(damaged)?;
        safetensors::serialize([(TENSOR, tensor)], Some([(KEY.into(), FORMAT.to_string())].into()))
            .map_err(damaged)
    }

    /// Reads a site file's content.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let (_, metadata) = SafeTensors::read_metadata(bytes).map_err(damaged)?;
        let format = metadata.metadata().as_ref().and_then(|metadata| metadata.get(KEY)?.parse::<u32>().ok());
        match format.ok_or_else(|| damaged("it holds something else, such as a model"))? {
            FORMAT => {
                let tensors = SafeTensors::deserialize(bytes).map_err(damaged)?;
                // The parser's message could quote a value.
                serde_json::from_slice(tensors.tensor(TENSOR).map_err(damaged)?.data())
                    .map_err(|_| damaged("its content is garbled"))
            }
            format => Err(Error::Malformed(format!(
                "the site file has format {format}, but this release reads format {FORMAT}; install a newer release"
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
