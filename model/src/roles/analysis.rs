//! The model as analyses use it.

use serde::{Deserialize, Serialize};

use super::{Amendments, ModelRecord, SharedModel};
use crate::data::Schema;
use crate::error::{Error, well_formed};
use crate::mixture::Mixture;

/// A shared model, from whose imputations the chains of an analysis start, and what has been learnt since it was trained.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "ModelRecord", into = "ModelRecord")]
pub(crate) struct AnalysisModel {
    pub(crate) shared: SharedModel,
    pub(crate) amendments: Amendments,
}

impl AnalysisModel {
    /// The columns that an analysis reads.
    pub(crate) fn schema(&self) -> &Schema {
        self.amendments.schema.as_ref().unwrap_or(&self.shared.parameters.schema)
    }

    /// Checks the parts that only imputations need.
    pub(crate) fn check_for_draws(&self) -> Result<(), Error> {
        let prepared = self.shared.prepare()?;
        let Some((covariates, gaussian)) = &self.amendments.gaussian else { return Ok(()) };
        well_formed(covariates.fits(prepared.layout()), "covariates")?;
        Mixture::new(std::slice::from_ref(gaussian), covariates).map(drop)
    }
}

impl From<AnalysisModel> for ModelRecord {
    fn from(AnalysisModel { shared, amendments }: AnalysisModel) -> Self {
        let mut record = Self::from(shared);
        record.amendments = amendments;
        record
    }
}

impl TryFrom<ModelRecord> for AnalysisModel {
    type Error = Error;

    fn try_from(mut record: ModelRecord) -> Result<Self, Error> {
        let (current, trained) = (record.current_schema(), &record.schema);
        well_formed(current.extends(trained), "columns")?;
        well_formed(record.shifts.iter().all(|shift| shift.fits(trained)), "shifts")?;
        let amendments = std::mem::take(&mut record.amendments);
        Ok(Self { shared: record.try_into()?, amendments })
    }
}
