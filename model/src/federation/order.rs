//! The order of a study's stages, in one function for each job. A stage's `start` gives `None` if the study has no use
//! for it, and the one after it is tried.

use super::job::Job;
use super::stages::{AnalysisStage, PrivateStage, TrainingStage};
use crate::analysis::{NoisyRegression, Regressions, ShiftEstimation, check_regressions, planned_shifts};
use crate::data::Schema;
use crate::error::Error;
use crate::evaluate::{Scoring, StackingFit};
use crate::personalise::Model;
use crate::results::Spending;
use crate::roles::{Draft, NetworkParameters, Origin, Parameters, PrivateModel, SharedModel, StudyModel};
use crate::settings::Hyperparameters;
use crate::stage::{Budget, Census, PrivateDraft, Study};
use crate::train::bootstrap::Bootstrap;
use crate::train::calibration_fit::CalibrationFit;
use crate::train::dp::{Descent, GaussianFit, Pairs, Survey, Zoom, keep_surrogates};
use crate::train::mixture_fit::{MixtureRefinement, MixtureSearch};
use crate::train::network::NetworkTraining;
use crate::train::statistics::{Bins, ColumnMoments, Counts, LinearInitialisation, ReadingErrors, RollCall};

/// How a stage came to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Completed,
    /// A site of its roster left.
    GivenUp,
}

/// Where a study stands between two sums.
#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
pub(super) enum State {
    Running(Job),
    Finished(Model),
}

/// The job that a study begins with. Fails if the plan does not suit the columns.
pub(super) fn first_job(schema: Schema, study: &mut Study) -> Result<Job, Error> {
    let settings = &study.settings;
    let doubts = settings.regressions.iter().filter_map(|regression| regression.doubt_about_event(&schema));
    doubts.for_each(|doubt| study.evaluation.warn(&doubt));
    if let Some(privacy) = settings.privacy {
        if !schema.replicates.is_empty() {
            return Err(Error::Unusable(
                "[replicates] cannot be used with [privacy]; remove one of them".into(),
            ));
        }
        check_regressions(&schema, settings)?;
        study.evaluation.privacy = Some(Spending::new(privacy, 0.0));
        let (model, budget) = (PrivateModel::unfitted(schema, privacy), Budget::new(privacy, settings));
        let draft = PrivateDraft { model, budget, census: Census::default() };
        return Ok(Job::Private(draft, PrivateStage::Survey(Survey::default())));
    }
    let shifts = planned_shifts(&schema, settings)?;
    check_regressions(&schema, settings)?;
    let draft = Draft {
        parameters: Parameters {
            shifts,
            ..Parameters::unfitted(schema, Hyperparameters::new(&settings.model, 1, 0))
        },
        network: NetworkParameters { engine: settings.training.engine, ..NetworkParameters::default() },
        origin: Origin::default(),
    };
    Ok(Job::Training(draft, TrainingStage::RollCall(RollCall)))
}

/// What follows the stage that `job` has just ended.
pub(super) fn next(job: Job, ending: Ending, study: &mut Study) -> Result<State, Error> {
    match job {
        Job::Training(draft, stage) => stage.next(ending, draft, study),
        Job::Analysis(model, stage) => Ok(stage.next(ending, model, study)),
        Job::Private(draft, stage) => Ok(stage.next(ending, draft, study)),
    }
}

impl TrainingStage {
    fn next(self, ending: Ending, mut draft: Draft, study: &mut Study) -> Result<State, Error> {
        let calibrate_or_stack = |draft: &mut Draft| {
            CalibrationFit::start(draft).map_or(Self::StackingFit(StackingFit), Self::CalibrationFit)
        };
        let stage = match self {
            Self::RollCall(_) => Self::Counts(Counts),
            Self::Counts(_) => Self::ColumnMoments(ColumnMoments::start()),
            Self::ColumnMoments(_) => Self::Bins(Bins),
            Self::Bins(_) if let Some(stage) = ReadingErrors::start(&draft) => Self::ReadingErrors(stage),
            Self::Bins(_) | Self::ReadingErrors(_) => {
                let training = NetworkTraining::start(&mut draft, study)?;
                LinearInitialisation::start(&training, &mut draft, study)
                    .map_or(Self::NetworkTraining(training), Self::LinearInitialisation)
            }
            Self::LinearInitialisation(stage) => Self::NetworkTraining(stage.into_training()),
            Self::NetworkTraining(_) => MixtureSearch::start(&mut draft, study)
                .map_or_else(|| calibrate_or_stack(&mut draft), Self::MixtureSearch),
            Self::MixtureSearch(_) => calibrate_or_stack(&mut draft),
            Self::CalibrationFit(_) => Self::StackingFit(StackingFit),
            Self::StackingFit(_) if ending == Ending::Completed => Self::Scoring(Scoring),
            Self::StackingFit(_) | Self::Scoring(_) => match MixtureRefinement::start(&mut draft) {
                Some(refinement) => Self::MixtureRefinement(refinement),
                None => return Ok(refit_or_analyse(draft.into(), study)),
            },
            Self::MixtureRefinement(_) => return Ok(refit_or_analyse(draft.into(), study)),
            Self::Bootstrap(stage) => {
                let model = stage.into_model();
                return Ok(match ending {
                    Ending::Completed => refit_or_analyse(model, study),
                    Ending::GivenUp if model.refits.is_empty() => finished(model),
                    Ending::GivenUp => analyse(model, study),
                });
            }
        };
        Ok(State::Running(Job::Training(draft, stage)))
    }
}

impl AnalysisStage {
    fn next(self, ending: Ending, model: SharedModel, study: &Study) -> State {
        match self {
            Self::ShiftEstimation(_) if ending == Ending::Completed => fit_regressions(model, study),
            Self::ShiftEstimation(_) | Self::Regressions(_) => finished(model),
        }
    }
}

impl PrivateStage {
    fn next(self, ending: Ending, mut draft: PrivateDraft, study: &mut Study) -> State {
        // Each of these starts its stage, or else the first later one that the study has a use for.
        let from_regressions = |draft: &PrivateDraft, study: &mut Study| {
            NoisyRegression::start(draft, study).map(Self::NoisyRegression)
        };
        let from_pairs = |draft: &PrivateDraft, study: &mut Study| {
            Pairs::start(&draft.model).map(Self::Pairs).or_else(|| from_regressions(draft, study))
        };
        let from_gaussian = |draft: &mut PrivateDraft, study: &mut Study| {
            GaussianFit::start(draft, study).map(Self::GaussianFit).or_else(|| from_pairs(draft, study))
        };
        let stage = match self {
            Self::Survey(survey) => {
                Zoom::start(survey.windows).map(Self::Zoom).or_else(|| from_gaussian(&mut draft, study))
            }
            Self::Zoom(_) => from_gaussian(&mut draft, study),
            Self::GaussianFit(fit) if fit.has_network => Some(Self::Descent(Descent::start(&draft, study))),
            Self::GaussianFit(_) | Self::Descent(_) => from_pairs(&draft, study),
            Self::NoisyRegression(_) if ending == Ending::GivenUp => None,
            Self::Pairs(_) | Self::NoisyRegression(_) => from_regressions(&draft, study),
        };
        let Some(stage) = stage else {
            keep_surrogates(&mut draft.model.parameters);
            return State::Finished(StudyModel::Private(draft.model).into());
        };
        State::Running(Job::Private(draft, stage))
    }
}

fn refit_or_analyse(model: SharedModel, study: &mut Study) -> State {
    match Bootstrap::start(&model, study) {
        Some((draft, stage)) => State::Running(Job::Training(draft, TrainingStage::Bootstrap(stage))),
        None => analyse(model, study),
    }
}

fn analyse(model: SharedModel, study: &mut Study) -> State {
    match ShiftEstimation::start(&model, study) {
        Some(stage) => State::Running(Job::Analysis(model, AnalysisStage::ShiftEstimation(stage))),
        None => fit_regressions(model, study),
    }
}

fn fit_regressions(model: SharedModel, study: &Study) -> State {
    match Regressions::start(&model, study) {
        Some(stage) => State::Running(Job::Analysis(model, AnalysisStage::Regressions(stage))),
        None => finished(model),
    }
}

fn finished(model: SharedModel) -> State {
    State::Finished(StudyModel::Shared(model).into())
}
