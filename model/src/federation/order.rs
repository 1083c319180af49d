//! The order of a study's stages, in one function for each job. A stage's `start` gives `None` if the study has no use
//! for it, and the one after it is tried.

use super::job::{Job, Preparation};
use super::stages::{AnalysisStage, PreparationStage, PrivateStage, TrainingStage};
use crate::analysis::{
    Analyses, MissingCheck, NoisyRegression, ShiftEstimation, check_analyses, check_known_to_model,
    planned_shifts,
};
use crate::data::{Column, Schema};
use crate::disclosure::Roll;
use crate::error::{Error, well_formed};
use crate::evaluate::{Scoring, StackingFit};
use crate::personalise::Model;
use crate::results::Spending;
use crate::roles::{
    Amendments, AnalysisModel, Draft, NetworkParameters, Origin, Parameters, PrivateModel, SharedModel,
    StudyModel,
};
use crate::settings::{Hyperparameters, Settings, Survival};
use crate::stage::{Budget, Census, PrivateDraft, Study};
use crate::train::auxiliary_gaussian::AuxiliaryGaussian;
use crate::train::bootstrap::Bootstrap;
use crate::train::calibration_fit::CalibrationFit;
use crate::train::dp::{Descent, GaussianFit, Pairs, Survey, Zoom, keep_surrogates};
use crate::train::mixture_fit::{MixtureRefinement, MixtureSearch};
use crate::train::network::NetworkTraining;
use crate::train::slopes_fit::SlopesFit;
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
    warn_of_events(&schema, study);
    let settings = &study.settings;
    if let Some(privacy) = settings.privacy {
        if !schema.replicates.is_empty() {
            return Err(Error::Unusable(
                "[replicates] cannot be used with [privacy]; remove one of them".into(),
            ));
        }
        check_analyses(&schema, settings)?;
        study.evaluation.privacy = Some(Spending::new(privacy, 0.0));
        let (model, budget) = (PrivateModel::unfitted(schema, privacy), Budget::new(privacy, settings));
        let draft = PrivateDraft { model, budget, census: Census::default() };
        return Ok(Job::Private(draft, PrivateStage::Survey(Survey::default())));
    }
    let shifts = planned_shifts(&schema, settings)?;
    check_analyses(&schema, settings)?;
    let mut draft = unfitted_draft(schema, settings);
    draft.parameters.shifts = shifts;
    Ok(Job::Training(draft, TrainingStage::RollCall(RollCall)))
}

/// The job that further analyses of a `model` begin with. It was trained on the tables of this `roll`, and they now have the columns of
/// `schema`. Fails if the analyses do not suit those, or the model.
pub(super) fn first_further_job(
    (model, roll): (&StudyModel, Option<Roll>),
    schema: Schema,
    study: &mut Study,
) -> Result<Job, Error> {
    let trained = &model.parameters().schema;
    schema.check()?;
    well_formed(schema.extends(trained), "columns")?;
    warn_of_events(&schema, study);
    let (settings, unusable) = (&study.settings, |problem: &str| Error::Unusable(problem.into()));
    check_analyses(&schema, settings)?;
    match (model, settings.privacy) {
        (StudyModel::Shared(model), None) => {
            check_known_to_model(&schema, trained, settings)?;
            let model = amended(model.with_shifts(planned_shifts(trained, settings)?), study);
            let measured_on = roll.filter(|_| schema.has_cells_of(trained));
            let draft = unfitted_draft(schema.unfitted(), settings);
            Ok(Job::Preparation(
                draft,
                PreparationStage::RollCall(RollCall),
                Preparation { model, measured_on },
            ))
        }
        (StudyModel::Private(model), Some(privacy)) => {
            NoisyRegression::check(trained, settings)?;
            study.evaluation.privacy = Some(Spending::new(privacy, 0.0));
            let (model, budget) =
                (PrivateModel { privacy, ..model.clone() }, Budget::of_regressions(privacy, settings));
            let draft = PrivateDraft { model, budget, census: Census::default() };
            let stage = NoisyRegression::start(&draft, study)
                .ok_or_else(|| unusable("there is no regression; add one"))?;
            Ok(Job::Private(draft, PrivateStage::NoisyRegression(stage)))
        }
        (StudyModel::Shared(_), Some(_)) => Err(unusable(
            "[privacy] cannot hold for analyses of a model that was trained without it; remove that section",
        )),
        (StudyModel::Private(_), None) => Err(unusable(
            "the study is private, so each question needs a budget of its own; add [privacy] with an `epsilon`",
        )),
    }
}

fn warn_of_events(schema: &Schema, Study { settings, evaluation, .. }: &mut Study) {
    let doubts = settings.regressions.iter().filter_map(|regression| regression.doubt_about_event(schema));
    let of_curves =
        settings.survival.iter().filter_map(|survival| survival.regression().doubt_about_event(schema));
    doubts.chain(of_curves.map(|doubt| Survival::reworded(&doubt))).for_each(|doubt| evaluation.warn(&doubt));
}

fn unfitted_draft(schema: Schema, settings: &Settings) -> Draft {
    Draft {
        parameters: Parameters::unfitted(schema, Hyperparameters::new(&settings.model, 1, 0)),
        network: NetworkParameters { engine: settings.training.engine, ..NetworkParameters::default() },
        origin: Origin::default(),
    }
}

/// The `model` with the shares of missing values that its training found.
fn amended(model: SharedModel, study: &Study) -> AnalysisModel {
    let share = |column: &Column| study.evaluation.gaps.get(&column.name).copied().unwrap_or(0.0);
    let missing_shares = model.parameters.schema.columns.iter().map(share).collect();
    AnalysisModel { shared: model, amendments: Amendments { missing_shares, ..Amendments::default() } }
}

/// What follows the stage that `job` has just ended.
pub(super) fn next(job: Job, ending: Ending, study: &mut Study) -> Result<State, Error> {
    match job {
        Job::Training(draft, stage) => stage.next(ending, draft, study),
        Job::Preparation(draft, stage, waiting) => Ok(stage.next(draft, waiting, study)),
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
            Self::CalibrationFit(_) if let Some(stage) = SlopesFit::start(&draft) => Self::SlopesFit(stage),
            Self::CalibrationFit(_) | Self::SlopesFit(_) => Self::StackingFit(StackingFit),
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
                    Ending::GivenUp => analyse(amended(model, study), study),
                });
            }
        };
        Ok(State::Running(Job::Training(draft, stage)))
    }
}

impl PreparationStage {
    fn next(self, draft: Draft, mut waiting: Preparation, study: &mut Study) -> State {
        let stage = match self {
            Self::RollCall(_) if study.roll == waiting.measured_on => return analyse(waiting.model, study),
            Self::RollCall(_) => Self::Counts(Counts),
            Self::Counts(_) => Self::ColumnMoments(ColumnMoments::start()),
            Self::ColumnMoments(_) => Self::Bins(Bins),
            Self::Bins(_) if let Some(stage) = ReadingErrors::start(&draft) => Self::ReadingErrors(stage),
            Self::Bins(_) | Self::ReadingErrors(_) => {
                waiting.model.amendments.schema = Some(draft.parameters.schema);
                return analyse(waiting.model, study);
            }
            Self::Bootstrap(stage) => {
                let refitted = stage.into_model();
                let next = Bootstrap::start(&refitted, study);
                waiting.model.shared.refits = refitted.refits;
                return match next {
                    Some((draft, stage)) => {
                        State::Running(Job::Preparation(draft, Self::Bootstrap(stage), waiting))
                    }
                    None => choose_auxiliaries(waiting, study),
                };
            }
            Self::AuxiliaryGaussian(_) => {
                let Parameters { covariates, mut components, .. } = draft.parameters;
                waiting.model.amendments.gaussian = components.pop().map(|gaussian| (covariates, gaussian));
                return estimate_shifts(waiting.model, study);
            }
        };
        State::Running(Job::Preparation(draft, stage, waiting))
    }
}

impl AnalysisStage {
    fn next(self, ending: Ending, model: AnalysisModel, study: &mut Study) -> State {
        match self {
            _ if ending == Ending::GivenUp => finished(model.shared),
            // A study's own model is handed out with its shifts, so it needs them even if no regression does.
            Self::MissingCheck(_) if !study.is_further => estimate_shifts(model, study),
            Self::MissingCheck(_) if study.imputes() => refit_for_further(model, study),
            Self::MissingCheck(_) | Self::ShiftEstimation(_) => run_analyses(model, study),
            Self::Analyses(_) => finished(model.shared),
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
        None => analyse(amended(model, study), study),
    }
}

fn analyse(model: AnalysisModel, study: &mut Study) -> State {
    match study.settings.analysis_count() == 0 {
        true => estimate_shifts(model, study),
        false => State::Running(Job::Analysis(model, AnalysisStage::MissingCheck(MissingCheck))),
    }
}

/// Refits are made under MAR, so that they are the same whichever analyses first need them.
fn refit_for_further(model: AnalysisModel, study: &mut Study) -> State {
    model.shared.parameters.doubt_about_draws().into_iter().for_each(|doubt| study.evaluation.warn(doubt));
    let waiting = Preparation { model, measured_on: None };
    let unrefitted = Some(&waiting.model.shared).filter(|model| !Bootstrap::suffices(model));
    match unrefitted.and_then(|model| Bootstrap::start(&model.with_shifts(Vec::new()), study)) {
        Some((draft, stage)) => {
            State::Running(Job::Preparation(draft, PreparationStage::Bootstrap(stage), waiting))
        }
        None => choose_auxiliaries(waiting, study),
    }
}

fn choose_auxiliaries(waiting: Preparation, study: &mut Study) -> State {
    match AuxiliaryGaussian::start(&waiting.model, study) {
        Some((draft, stage)) => {
            State::Running(Job::Preparation(draft, PreparationStage::AuxiliaryGaussian(stage), waiting))
        }
        None => estimate_shifts(waiting.model, study),
    }
}

fn estimate_shifts(model: AnalysisModel, study: &mut Study) -> State {
    match ShiftEstimation::start(&model, study) {
        Some(stage) => State::Running(Job::Analysis(model, AnalysisStage::ShiftEstimation(stage))),
        None => run_analyses(model, study),
    }
}

fn run_analyses(model: AnalysisModel, study: &Study) -> State {
    match Analyses::start(&model, study) {
        Some(stage) => State::Running(Job::Analysis(model, AnalysisStage::Analyses(stage))),
        None => finished(model.shared),
    }
}

fn finished(model: SharedModel) -> State {
    State::Finished(StudyModel::Shared(model).into())
}
