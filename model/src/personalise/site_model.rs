//! The model as one site uses it.

use std::sync::Arc;

use super::adaptation::Adaptation;
use crate::data::MnarShift;
use crate::impute::Guide;
use crate::longitudinal::TableImputer;
use crate::roles::StudyModel;

/// A model with what one site has learnt on top of it. It describes that site's patients, so it is in no question and in no
/// model file.
#[derive(Clone, PartialEq)]
pub(crate) struct SiteModel {
    /// The study's model. After a private study, it is instead the model that the site fitted alone.
    pub(crate) base: StudyModel,
    pub(super) adaptation: Arc<Adaptation>,
    /// After a private study, that study's model and how far the site relies on it.
    pub(super) guide: Option<Arc<Guide>>,
}

impl SiteModel {
    pub(crate) fn imputer(&self) -> TableImputer<'_> {
        TableImputer {
            model: &self.base,
            site: Some(&*self.adaptation),
            guide: self.guide.as_deref(),
            found_rules: &self.adaptation.rules,
            visits: self.adaptation.visits.as_deref(),
        }
    }

    /// The model that the study handed out, which is the only part that may be shared.
    pub(crate) fn study_model(&self) -> &StudyModel {
        self.guide.as_ref().map_or(&self.base, |guide| &guide.study_model)
    }

    /// A copy in which every MNAR shift, of the model and of its refits, has been through `change`.
    pub(crate) fn with_shifts(&self, change: impl FnMut(&mut MnarShift)) -> Self {
        let mut changed = self.clone();
        if let StudyModel::Shared(model) = &mut changed.base {
            model.all_shifts_mut().for_each(change);
        }
        changed
    }
}
