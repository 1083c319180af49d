//! A job: a model in one role, and the stage that is at work on it.

use super::requests::AnyRequest;
use super::stages::{AnalysisStage, PrivateStage, TrainingStage};
use crate::error::Error;
use crate::roles::{Draft, ModelRecord, SharedModel};
use crate::stage::{Flow, Phase, PrivateDraft, Study};

#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
pub(super) enum Job {
    Training(Draft, TrainingStage),
    Analysis(SharedModel, AnalysisStage),
    Private(PrivateDraft, PrivateStage),
}

/// Evaluates `$body` with the model and the stage of whichever job it is.
macro_rules! with_job {
    ($job:expr, |$model:pat_param, $stage:ident| $body:expr) => {
        match $job {
            Job::Training($model, $stage) => $body,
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
            Self::Training(draft, _) => draft.clone().into(),
            Self::Analysis(model, _) => model.clone().into(),
            Self::Private(draft, _) => draft.model.clone().into(),
        }
    }
}
