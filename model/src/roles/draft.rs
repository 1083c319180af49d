//! The model while it is trained.

use super::{ModelRecord, NetworkParameters, Origin, Parameters, Prepared};
use crate::error::{Error, well_formed};

/// A model that is being fitted, to the sites' rows or to a bootstrap sample of them. Each stage fills in some of its parts.
#[derive(Clone)]
pub(crate) struct Draft {
    pub(crate) parameters: Parameters,
    pub(crate) network: NetworkParameters,
    pub(crate) origin: Origin,
}

impl Draft {
    /// Fails until the network has weights.
    pub(crate) fn prepare(&self) -> Result<Prepared<'_>, Error> {
        Prepared::with_network(&self.parameters, &self.network)
    }
}

impl From<Draft> for ModelRecord {
    fn from(Draft { parameters, network, origin }: Draft) -> Self {
        Self::of(parameters, network, origin)
    }
}

impl TryFrom<ModelRecord> for Draft {
    type Error = Error;

    fn try_from(record: ModelRecord) -> Result<Self, Error> {
        well_formed(!record.has_private_parts() && record.refits.is_empty(), "weights")?;
        let (parameters, network, origin) = record.into_parts();
        Ok(Self { parameters, network, origin })
    }
}
