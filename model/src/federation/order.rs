//! The order of a study's stages. A stage's `start` gives `None` if the study has no use for it, and the one after it is tried.

use super::job::Job;
use super::stages::{AnalysisStage, PrivateStage, TrainingStage};
use crate::analysis::{NoisyRegression, Regressions, ShiftEstimation, check_regressions, planned_shifts};
use crate::data::Schema;
use crate::error::Error;
use crate::evaluate::{Scoring, StackingFit};
use crate::results::Spending;
use crate::roles::{Draft, NetworkParameters, Origin, Parameters, PrivateModel, SharedModel, StudyModel};
use crate::settings::Hyperparameters;
use crate::stage::{Budget, Census, PrivateDraft, Study};
use crate::train::bootstrap::Bootstrap;
use crate::train::calibration_fit::CalibrationFit;
use crate::train::dp::{Descent, GaussianFit, Pairs, Survey, Zoom, keep_surrogates};
use crate::train::mixture_fit::{MixtureRefinement, MixtureSearch};
use crate::train::network::NetworkTraining;
use crate::train::statistics::{Bins, ColumnMoments, Counts, LinearInitialisation};

/// How a stage came to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Completed,
    /// A site of its roster left.
    GivenUp,
}

/// What follows a stage.
#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
pub(super) enum Next {
    Job(Job),
    Finished(StudyModel),
}

/// The job that a study begins with. Fails if the plan does not suit the columns.
pub(super) fn first_job(schema: Schema, study: &mut Study) -> Result<Job, Error> {
    let settings = &study.settings;
    if let Some(privacy) = settings.privacy {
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
    Ok(Job::Training(draft, TrainingStage::Counts(Counts)))
}

/// What follows the stage that `job` has just ended.
pub(super) fn next(job: Job, ending: Ending, study: &mut Study) -> Result<Next, Error> {
    use {AnalysisStage as A, Ending::*, PrivateStage as P, TrainingStage as T};

    Ok(match job {
        Job::Training(mut draft, stage) => {
            let stage = match (stage, ending) {
                (T::Counts(_), _) => T::ColumnMoments(ColumnMoments::start()),
                (T::ColumnMoments(_), _) => T::Bins(Bins),
                (T::Bins(_), _) => {
                    let training = NetworkTraining::start(&mut draft, study)?;
                    LinearInitialisation::start(&training, &mut draft, study)
                        .map_or(T::NetworkTraining(training), T::LinearInitialisation)
                }
                (T::LinearInitialisation(stage), _) => T::NetworkTraining(stage.into_training()),
                (T::NetworkTraining(_), _) => MixtureSearch::start(&mut draft, study)
                    .map(T::MixtureSearch)
                    .or_else(|| CalibrationFit::start(&mut draft).map(T::CalibrationFit))
                    .unwrap_or(T::StackingFit(StackingFit)),
                (T::MixtureSearch(_), _) => {
                    CalibrationFit::start(&mut draft).map_or(T::StackingFit(StackingFit), T::CalibrationFit)
                }
                (T::CalibrationFit(_), _) => T::StackingFit(StackingFit),
                (T::StackingFit(_), Completed) => T::Scoring(Scoring),
                (T::StackingFit(_), GivenUp) | (T::Scoring(_), _) => {
                    draft
                        .parameters
                        .calibrations
                        .iter_mut()
                        .for_each(|calibration| calibration.forget_leverage());
                    match MixtureRefinement::start(&draft) {
                        Some(refinement) => T::MixtureRefinement(refinement),
                        None => return Ok(refit_or_analyse(draft.into(), study)),
                    }
                }
                (T::MixtureRefinement(_), _) => return Ok(refit_or_analyse(draft.into(), study)),
                (T::Bootstrap(stage), Completed) => return Ok(refit_or_analyse(stage.into_model(), study)),
                (T::Bootstrap(stage), GivenUp) => {
                    let model = stage.into_model();
                    return Ok(if model.refits.is_empty() { finished(model) } else { analyse(model, study) });
                }
            };
            Next::Job(Job::Training(draft, stage))
        }
        Job::Analysis(model, stage) => match (stage, ending) {
            (A::ShiftEstimation(_), Completed) => fit_regressions(model, study),
            (A::ShiftEstimation(_), GivenUp) | (A::Regressions(_), _) => finished(model),
        },
        Job::Private(mut draft, stage) => {
            let regression = |draft: &PrivateDraft, study: &mut Study| {
                NoisyRegression::start(draft, study).map(P::NoisyRegression)
            };
            let pairs = |draft: &PrivateDraft, study: &mut Study| {
                Pairs::start(&draft.model).map(P::Pairs).or_else(|| regression(draft, study))
            };
            let gaussian = |draft: &mut PrivateDraft, study: &mut Study| {
                GaussianFit::start(draft, study).map(P::GaussianFit).or_else(|| pairs(draft, study))
            };
            let stage = match (stage, ending) {
                (P::Survey(survey), _) => {
                    Zoom::start(survey.windows).map(P::Zoom).or_else(|| gaussian(&mut draft, study))
                }
                (P::Zoom(_), _) => gaussian(&mut draft, study),
                (P::GaussianFit(fit), _) if fit.has_network => {
                    Some(P::Descent(Descent::start(&draft, study)))
                }
                (P::GaussianFit(_) | P::Descent(_), _) => pairs(&draft, study),
                (P::Pairs(_), _) | (P::NoisyRegression(_), Completed) => regression(&draft, study),
                (P::NoisyRegression(_), GivenUp) => None,
            };
            match stage {
                Some(stage) => Next::Job(Job::Private(draft, stage)),
                None => {
                    keep_surrogates(&mut draft.model.parameters);
                    Next::Finished(StudyModel::Private(draft.model))
                }
            }
        }
    })
}

fn refit_or_analyse(model: SharedModel, study: &mut Study) -> Next {
    match Bootstrap::start(&model, study) {
        Some((draft, stage)) => Next::Job(Job::Training(draft, TrainingStage::Bootstrap(stage))),
        None => analyse(model, study),
    }
}

fn analyse(model: SharedModel, study: &mut Study) -> Next {
    match ShiftEstimation::start(&model, study) {
        Some(stage) => Next::Job(Job::Analysis(model, AnalysisStage::ShiftEstimation(stage))),
        None => fit_regressions(model, study),
    }
}

fn fit_regressions(model: SharedModel, study: &Study) -> Next {
    match Regressions::start(&model, study) {
        Some(stage) => Next::Job(Job::Analysis(model, AnalysisStage::Regressions(stage))),
        None => finished(model),
    }
}

fn finished(model: SharedModel) -> Next {
    Next::Finished(StudyModel::Shared(model))
}
