//! A job: a model in one role, and the stage that is at work on it.

use serde::{Deserialize, Serialize};

use super::requests::AnyRequest;
use super::stages::{AnalysisStage, PreparationStage, PrivateStage, TrainingStage};
use crate::disclosure::Roll;
use crate::error::Error;
use crate::roles::{AnalysisModel, Draft, ModelRecord};
use crate::stage::{Flow, Phase, PrivateDraft, Study};

#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
pub(super) enum Job {
    Training(Draft, TrainingStage),
    Preparation(Draft, PreparationStage, Preparation),
    Analysis(AnalysisModel, AnalysisStage),
    Private(PrivateDraft, PrivateStage),
}

/// What waits while further analyses are prepared.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Preparation {
    pub(super) model: AnalysisModel,
    /// The roll of the tables whose columns the model describes, if that is known.
    pub(super) measured_on: Option<Roll>,
}

/// Evaluates `$body` with the model and the stage of whichever job it is.
macro_rules! with_job {
    ($job:expr, |$model:pat_param, $stage:ident| $body:expr) => {
        match $job {
            Job::Training($model, $stage) => $body,
            Job::Preparation($model, $stage, _) => $body,
            Job::Analysis($model, $stage) => $body,
            Job::Private($model, $stage) => $body,
        }
    };
}

/// These hand each call on to the current [`Stage`](crate::stage::Stage), which explains them.
impl Job {
    pub(super) fn phase(&self) -> Phase {
        with_job!(self, |_, stage| stage.get().phase())
    }

    pub(super) fn roster_scope(&self) -> Option<Phase> {
        with_job!(self, |_, stage| stage.get().roster_scope())
    }

    pub(super) fn request(&self, study: &Study) -> AnyRequest {
        with_job!(self, |model, stage| stage.request(model, study))
    }

    pub(super) fn bootstrap_sample(&self) -> Option<usize> {
        with_job!(self, |_, stage| stage.get().bootstrap_sample())
    }

    pub(super) fn answer_len(&self, study: &Study) -> usize {
        with_job!(self, |model, stage| stage.get().answer_len(model, study))
    }

    pub(super) fn absorb(&mut self, total: &[f64], study: &mut Study) -> Result<Flow, Error> {
        with_job!(self, |model, stage| stage.get_mut().absorb(total, model, study))
    }

    pub(super) fn give_up(&mut self) -> Option<&'static str> {
        with_job!(self, |model, stage| stage.get_mut().give_up(model))
    }

    pub(super) fn begin_again(&mut self, study: &mut Study) -> bool {
        with_job!(self, |model, stage| stage.get_mut().begin_again(model, study))
    }

    pub(super) fn roster_changed(&mut self) {
        with_job!(self, |_, stage| stage.get_mut().roster_changed())
    }

    pub(super) fn most_rounds(&self, study: &Study) -> u32 {
        with_job!(self, |_, stage| stage.get().most_rounds(study))
    }
}

impl Job {
    /// A copy of its model, to send or to store.
    pub(super) fn model_record(&self) -> ModelRecord {
        match self {
            Self::Training(draft, _) | Self::Preparation(draft, ..) => draft.clone().into(),
            Self::Analysis(model, _) => model.clone().into(),
            Self::Private(draft, _) => draft.model.clone().into(),
        }
    }
}
