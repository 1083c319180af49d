//! One Gaussian over the covariates that the mixture would have had, if a further analysis had been planned. Its auxiliary columns are
//! chosen from that.

use serde::{Deserialize, Serialize};

use super::mixture_em::zero_moments;
use super::statistics::InitialEmStep;
use crate::analysis::analysed_columns;
use crate::error::Error;
use crate::mixture::{ComponentSearch, Covariate, Covariates};
use crate::roles::{AnalysisModel, Draft};
use crate::stage::{Flow, Phase, Stage, Study};
use crate::sums::Sum;

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct AuxiliaryGaussian(ComponentSearch);

impl AuxiliaryGaussian {
    /// The stage and its draft; `None` unless the `model`'s mixture has left out an analysed column for which there is room.
    pub(crate) fn start(model: &AnalysisModel, study: &Study) -> Option<(Draft, Self)> {
        let trained = &model.shared.parameters;
        let (layout, analysed) =
            (trained.layout(), analysed_columns(model.schema(), &trained.shifts, &study.settings));
        let covariates =
            Covariates::choose(&trained.schema, Some(model.shared.origin.holdout.rows), &analysed);
        let is_left_out = |covariate: &Covariate| {
            analysed.contains(&layout.fields[covariate.field].column)
                && !trained.covariates.raw.contains(covariate)
        };
        if trained.components.is_empty() || !covariates.iter().any(is_left_out) {
            return None;
        }
        let mut draft = model.shared.draft();
        let parameters = &mut draft.parameters;
        (parameters.components, parameters.covariates, parameters.shifts) =
            (ComponentSearch::start(covariates.len()), covariates, Vec::new());
        Some((draft, Self(ComponentSearch::default())))
    }
}

impl Stage for AuxiliaryGaussian {
    type Model = Draft;
    type Request = InitialEmStep;

    fn phase(&self) -> Phase {
        Phase::Statistics
    }

    fn request(&self, _: &Draft, _: &Study) -> InitialEmStep {
        InitialEmStep
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        zero_moments(&draft.parameters).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, _: &mut Study) -> Result<Flow, Error> {
        InitialEmStep::absorb(&mut self.0, total, &mut draft.parameters)
    }
}
