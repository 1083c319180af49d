//! The model that a study hands out, whether or not the study was private.

use super::{BootstrapDraw, ModelRecord, Parameters, Prepared, PrivateModel, SharedModel};
use crate::data::Rows;
use crate::error::Error;

#[derive(Clone, PartialEq)]
pub(crate) enum StudyModel {
    /// The model of a study without noise. If a site ran that study alone, the model must stay there.
    Shared(SharedModel),
    Private(PrivateModel),
}

impl StudyModel {
    pub(crate) fn parameters(&self) -> &Parameters {
        match self {
            Self::Shared(model) => &model.parameters,
            Self::Private(model) => &model.parameters,
        }
    }

    /// The model of an ordinary study.
    pub(crate) fn shared(&self) -> Option<&SharedModel> {
        match self {
            Self::Shared(model) => Some(model),
            Self::Private(_) => None,
        }
    }

    pub(crate) fn prepare(&self) -> Result<Prepared<'_>, Error> {
        match self {
            Self::Shared(model) => model.prepare(),
            Self::Private(model) => model.prepare(),
        }
    }

    /// Like [`Self::prepare`], and also checks that `rows` have the model's number of columns.
    pub(crate) fn prepare_for(&self, rows: &Rows) -> Result<Prepared<'_>, Error> {
        let (given, known) = (rows.width(), self.parameters().schema.columns.len());
        if given != known {
            return Err(Error::Malformed(format!(
                "the rows have {given} columns, but the model has {known}"
            )));
        }
        self.prepare()
    }

    /// The model behind the multiple imputation with this number, if there are refits.
    pub(crate) fn bootstrap_draw(&self, number: usize) -> Option<BootstrapDraw> {
        self.shared()?.bootstrap_draw(number)
    }
}

impl From<StudyModel> for ModelRecord {
    fn from(model: StudyModel) -> Self {
        match model {
            StudyModel::Shared(model) => model.into(),
            StudyModel::Private(model) => model.into(),
        }
    }
}

impl TryFrom<ModelRecord> for StudyModel {
    type Error = Error;

    fn try_from(record: ModelRecord) -> Result<Self, Error> {
        match record.privacy {
            Some(_) => record.try_into().map(Self::Private),
            None => record.try_into().map(Self::Shared),
        }
    }
}
