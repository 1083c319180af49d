//! The public model: a thin front for a study's model, with or without a site file.

use serde::{Deserialize, Serialize};

use super::file::Site;
use super::site_model::SiteModel;
use crate::data::{Rows, Rule, Schema};
use crate::error::Error;
use crate::impute::{Completion, Filled, Guess, Personalised, Place};
use crate::longitudinal::TableImputer;
use crate::roles::{ModelRecord, SharedModel, StudyModel};
use crate::settings::Privacy;

/// A trained model. It holds no row, no site's name and no time.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "ModelRecord", into = "ModelRecord")]
pub struct Model(ModelRole);

#[derive(Clone, PartialEq)]
enum ModelRole {
    Study(StudyModel),
    Site(SiteModel),
}

impl From<StudyModel> for Model {
    fn from(model: StudyModel) -> Self {
        Self(ModelRole::Study(model))
    }
}

/// Only what may be shared is written. That leaves out the site's adaptation, and after a private study its own model too.
impl From<Model> for ModelRecord {
    fn from(Model(role): Model) -> Self {
        match role {
            ModelRole::Study(model) => model.into(),
            ModelRole::Site(model) => model.study_model().clone().into(),
        }
    }
}

impl TryFrom<ModelRecord> for Model {
    type Error = Error;

    fn try_from(record: ModelRecord) -> Result<Self, Error> {
        StudyModel::try_from(record).map(Self::from)
    }
}

impl Model {
    /// The model without what a site file adds to its predictions.
    pub(crate) fn base(&self) -> &StudyModel {
        self.imputer().model
    }

    fn into_base(self) -> StudyModel {
        match self.0 {
            ModelRole::Study(model) => model,
            ModelRole::Site(model) => model.base,
        }
    }

    fn imputer(&self) -> TableImputer<'_> {
        match &self.0 {
            ModelRole::Study(model) => model.into(),
            ModelRole::Site(model) => model.imputer(),
        }
    }

    /// Reads a model file's content.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        StudyModel::from_bytes(bytes).map(Self::from)
    }

    /// The model file's content. Equal models give equal bytes.
    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        match &self.0 {
            ModelRole::Study(model) => model.to_bytes(),
            // A site's own model must not pass for one that may be shared.
            ModelRole::Site(model) => model.study_model().to_bytes(),
        }
    }

    /// The columns that the model knows.
    pub fn schema(&self) -> &Schema {
        &self.base().parameters().schema
    }

    /// The guarantee of the private study that made it. The site's own model, which a site file makes of it, has none.
    pub fn privacy(&self) -> Option<Privacy> {
        match self.base() {
            StudyModel::Shared(_) => None,
            StudyModel::Private(model) => Some(model.privacy),
        }
    }

    /// All that its guesses and draws keep to: the schema's rules, and then [those that were found](Self::found_rules).
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.schema().rules.iter().chain(self.found_rules())
    }

    /// The rules that it has from a site file.
    pub fn found_rules(&self) -> &[Rule] {
        self.imputer().found_rules
    }

    /// The number of weights in the network.
    pub fn weight_count(&self) -> usize {
        self.base().shared().map_or(0, |model| model.network.weights.len())
    }

    /// How many times the model was refitted for multiple imputation.
    pub fn refit_count(&self) -> usize {
        self.base().shared().map_or(0, |model| model.refits.len())
    }

    /// A warning, if this model is of format 1 and seems to hold a patient's row.
    pub fn doubt_about_privacy(&self) -> Option<&'static str> {
        self.base().shared()?.doubt_about_privacy()
    }

    /// A warning, if this kind of model is known to give draws that bias an analysis.
    pub fn doubt_about_draws(&self) -> Option<&'static str> {
        let model = self.base();
        model.shared().map_or_else(|| model.parameters().doubt_about_draws(), SharedModel::doubt_about_draws)
    }

    /// Whether the gold column at this place gets its surrogate's values as they stand.
    pub fn copies_surrogate(&self, column: usize) -> bool {
        let TableImputer { model, site, guide, .. } = self.imputer();
        Personalised { parameters: model.parameters(), site, guide }.copies_surrogate(column.into())
    }

    /// Fills the missing values of `rows`, gold columns included. A row's result depends on its patient's rows alone.
    /// Only if those are several, and there is no site file, is it learnt from all `rows` how alike they are.
    pub fn complete(&self, rows: &Rows) -> Result<Vec<Completion>, Error> {
        self.completions(rows, None)
    }

    /// One draw of every missing and censored cell in `rows`, gold columns included: column and value, in column order, without
    /// any spread. Unless the model has [refits](Self::refit_count), draws understate the uncertainty.
    pub fn draw(&self, rows: &Rows, place: Place) -> Result<Vec<Vec<(usize, Guess)>>, Error> {
        Ok(self.completions(rows, Some(place))?.into_iter().map(|completion| completion.guesses).collect())
    }

    /// What [`Self::complete`] gives; or at a `place`, the same with the values of [`Self::draw`].
    pub fn completions(&self, rows: &Rows, place: Option<Place>) -> Result<Vec<Completion>, Error> {
        let blank = Completion { guesses: Vec::new(), subgroup: 0, broken: Vec::new(), repeats: Vec::new() };
        let mut completions = vec![blank; rows.len()];
        self.imputer().fill(rows, place, |row, completion| completions[row] = completion)?;
        Ok(completions)
    }
}

impl std::fmt::Debug for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let hyperparameters = &self.base().parameters().hyperparameters;
        f.debug_struct("Model").field("hyperparameters", hyperparameters).finish_non_exhaustive()
    }
}

impl Filled {
    /// With best guesses, or with the draw at `place`. Unless it `keeps_spread`, each guess will claim to be certain.
    pub fn new(model: &Model, rows: &Rows, place: Option<Place>, keeps_spread: bool) -> Result<Self, Error> {
        model.imputer().filled(rows, place, keeps_spread)
    }
}

impl Site {
    /// Whether it was fitted to `model`.
    pub fn belongs_to(&self, model: &Model) -> bool {
        self.is_for(model.base())
    }

    /// The `model`, guessing and drawing as suits this site. Its file stays that of the shared model.
    /// After a private study the result is the site's own model, whose schema may have further columns and labels.
    pub fn adapt(&self, model: Model) -> Result<Model, Error> {
        self.applied_to(model.into_base()).map(|adapted| Model(ModelRole::Site(adapted)))
    }
}
