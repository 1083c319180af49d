//! A study as it is stored between two sums. The keys are a released format.

use serde::{Deserialize, Serialize};

use super::job::{Job, Preparation};
use super::order::State;
use super::run::Run;
use super::stages::{AnalysisStage, PreparationStage, PrivateStage, TrainingStage};
use crate::disclosure::Roll;
use crate::error::Error;
use crate::results::Evaluation;
use crate::roles::{ModelRecord, StudyModel};
use crate::settings::Settings;
use crate::stage::{Budget, Census, PrivateDraft, Study};

#[derive(Serialize, Deserialize)]
pub(super) struct Checkpoint {
    settings: Settings,
    sites: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    roll: Option<Roll>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_further: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty", rename = "complete_regressions")]
    complete_analyses: Vec<usize>,
    #[serde(rename = "draft")]
    model: ModelRecord,
    evaluation: Evaluation,
    stage: StoredStage,
}

/// The stage says which job it belongs to, and so in which role the model is.
#[derive(Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
enum StoredStage {
    Private {
        /// The budget for the model, and that for each regression.
        budgets: [f64; 2],
        spent: f64,
        census: Census,
        #[serde(rename = "step")]
        stage: PrivateStage,
    },
    Preparation(PreparationStage, Preparation),
    Done,
    #[serde(untagged)]
    Training(TrainingStage),
    #[serde(untagged)]
    Analysis(AnalysisStage),
}

impl From<&Run> for Checkpoint {
    fn from(Run { study, state }: &Run) -> Self {
        let (model, stage) = match state {
            State::Finished(model) => (model.base().clone().into(), StoredStage::Done),
            State::Running(job) => {
                let stage = match job {
                    Job::Training(_, stage) => StoredStage::Training(stage.clone()),
                    Job::Preparation(_, stage, waiting) => {
                        StoredStage::Preparation(stage.clone(), waiting.clone())
                    }
                    Job::Analysis(_, stage) => StoredStage::Analysis(stage.clone()),
                    Job::Private(PrivateDraft { budget, census, .. }, stage) => StoredStage::Private {
                        budgets: [budget.for_model, budget.per_regression],
                        spent: budget.spent,
                        census: census.clone(),
                        stage: stage.clone(),
                    },
                };
                (job.model_record(), stage)
            }
        };
        Self {
            settings: study.settings.clone(),
            sites: study.sites,
            roll: study.roll,
            is_further: study.is_further,
            complete_analyses: study.complete_analyses.clone(),
            model,
            evaluation: study.evaluation.clone(),
            stage,
        }
    }
}

impl TryFrom<Checkpoint> for Run {
    type Error = Error;

    fn try_from(
        Checkpoint { settings, sites, roll, is_further, complete_analyses, model, evaluation, stage }: Checkpoint,
    ) -> Result<Self, Error> {
        let state = match stage {
            StoredStage::Done => State::Finished(StudyModel::try_from(model)?.into()),
            StoredStage::Training(stage) => State::Running(Job::Training(model.try_into()?, stage)),
            StoredStage::Preparation(stage, waiting) => {
                State::Running(Job::Preparation(model.try_into()?, stage, waiting))
            }
            StoredStage::Analysis(stage) => State::Running(Job::Analysis(model.try_into()?, stage)),
            StoredStage::Private { budgets: [for_model, per_regression], spent, census, stage } => {
                let budget = Budget { for_model, per_regression, spent };
                State::Running(Job::Private(PrivateDraft { model: model.try_into()?, budget, census }, stage))
            }
        };
        Ok(Self {
            study: Study { roll, is_further, complete_analyses, ..Study::new(settings, sites, evaluation) },
            state,
        })
    }
}
