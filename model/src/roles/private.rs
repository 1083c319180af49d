//! The model that a private study hands out.

use super::{ModelRecord, NetworkParameters, Origin, Parameters, Prepared};
use crate::data::Schema;
use crate::error::{Error, well_formed};
use crate::network::ShallowNetwork;
use crate::settings::{Addition, Hyperparameters, ModelSettings, Privacy};

/// A model that was fitted from noisy sums alone. It has one Gaussian and simple calibrations, and no HTree-VAE.
#[derive(Clone, PartialEq)]
pub(crate) struct PrivateModel {
    pub(crate) parameters: Parameters,
    /// The guarantee of the study that fitted it.
    pub(crate) privacy: Privacy,
    /// A small network that corrects the Gaussian's imputations, in a study that is large enough to train one.
    pub(crate) shallow: Option<ShallowNetwork>,
}

impl PrivateModel {
    /// The plan's `[model]` plays no part, since it describes the models that the sites fit by themselves.
    pub(crate) fn unfitted(schema: Schema, privacy: Privacy) -> Self {
        let settings = ModelSettings { without: vec![Addition::Shapes], ..ModelSettings::default() };
        let parameters = Parameters::unfitted(schema, Hyperparameters::new(&settings, 1, 0));
        Self { parameters, privacy, shallow: None }
    }

    pub(crate) fn prepare(&self) -> Result<Prepared<'_>, Error> {
        Prepared::without_network(&self.parameters, self.shallow.as_ref())
    }
}

impl From<PrivateModel> for ModelRecord {
    fn from(PrivateModel { parameters, privacy, shallow }: PrivateModel) -> Self {
        let origin = Origin { is_screened: true, ..Origin::default() };
        let mut record = Self::of(parameters, NetworkParameters::default(), origin);
        (record.privacy, record.shallow) = (Some(privacy), shallow);
        record
    }
}

impl TryFrom<ModelRecord> for PrivateModel {
    type Error = Error;

    fn try_from(mut record: ModelRecord) -> Result<Self, Error> {
        well_formed(record.weights.is_empty() && record.refits.is_empty(), "weights")?;
        let privacy = record
            .privacy
            .ok_or_else(|| Error::Malformed("the model is not that of a private study".into()))?;
        let shallow = record.shallow.take();
        Ok(Self { parameters: record.into_parts().0, privacy, shallow })
    }
}
