//! Fitting a model from nothing but sums.
//!
//! A [`Fit`] asks [`Question`]s. Each holder of rows answers with a vector of numbers, through its
//! [`Learner`]; the vectors are added, and the fit absorbs the total. A stage's file holds both what
//! is summed and what is made of the sum, but for the two largest: `local_training` and `held_out_loss` make
//! the sums of `training`, and `scoring` those of `reviewing`.

mod analysing;
mod calibrating;
mod held_out_loss;
mod learner;
mod local_training;
mod refitting;
mod reviewing;
mod scaling;
mod scoring;
mod subgrouping;
mod topic;
mod training;

pub use learner::Learner;

use serde::{Deserialize, Serialize};

use crate::design::Design;
use crate::error::{Error, well_formed};
use crate::evaluation::Evaluation;
use crate::mixture::Search;
use crate::model::Model;
use crate::rows::Rows;
use crate::schema::Schema;
use crate::settings::Settings;
use analysing::Analysing;
use local_training::Round;
use refitting::Refitting;
use training::Training;

/// The fewest rows, over all sites, that a model is fitted to.
pub const MIN_ROWS: usize = 20;

/// A request for sums over one site's rows. It carries all that the answer depends on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Question {
    seed: u64,
    /// Rows over all sites; zero until they are counted.
    rows: u64,
    /// The share of rows to hold out, if the plan gives one.
    held_out: Option<f64>,
    /// The number of the bootstrap sample that stands for the rows, if one does.
    sample: Option<usize>,
    draft: Model,
    task: Task,
}

#[derive(Clone, Serialize, Deserialize)]
enum Task {
    Count,
    Moments,
    Train(Round),
    Loss,
    Expect { is_refining: bool },
    Calibrate,
    Score,
    Chain,
    Analyse(Vec<Analysing>),
}

/// What a fit is busy with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// Pooling column statistics.
    Statistics,
    /// Training the network in rounds.
    Training,
    /// Fitting the mixture.
    Subgroups,
    /// Fitting the corrections.
    Calibration,
    /// Measuring errors on held-out rows.
    Evaluation,
    /// Refitting on bootstrap samples.
    Refits,
    /// Fitting the plan's regressions.
    Regressions,
}

impl Phase {
    /// The phase in one lower-case word.
    pub fn name(self) -> &'static str {
        match self {
            Self::Statistics => "statistics",
            Self::Training => "training",
            Self::Subgroups => "subgroups",
            Self::Calibration => "calibration",
            Self::Evaluation => "evaluation",
            Self::Refits => "refits",
            Self::Regressions => "regressions",
        }
    }
}

/// How far a fit has come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// What it is busy with.
    pub phase: Phase,
    /// Rounds of training done.
    pub round: u32,
    /// The most rounds that it will take; zero while that is unknown.
    pub rounds: u32,
    /// The latest pooled held-out loss.
    pub loss: Option<f64>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Stage {
    Counting,
    Measuring { again: bool },
    Training(Box<Training>),
    Subgrouping(Search),
    Calibrating { steps_left: u32 },
    Blending,
    Evaluating,
    Refining { steps_left: u32 },
    Refitting(Box<Refitting>),
    Analysing(Vec<Analysing>),
    Done,
}

/// A model in the making. It does no I/O, and can be stored and resumed between any two questions.
#[derive(Clone, Serialize, Deserialize)]
pub struct Fit {
    settings: Settings,
    sites: usize,
    draft: Model,
    evaluation: Evaluation,
    stage: Stage,
}

impl Fit {
    /// Starts a fit to the rows of so many `sites`.
    pub fn new(schema: Schema, settings: Settings, sites: usize) -> Result<Self, Error> {
        settings.check()?;
        let draft = Model::blank(schema, Design::new(&settings.model, 1));
        let fit = Self { settings, sites, draft, evaluation: Evaluation::default(), stage: Stage::Counting };
        fit.check_regressions().map(|()| fit)
    }

    /// Fits a model to one table, telling `watch` of its progress.
    pub fn alone(
        schema: Schema,
        settings: Settings,
        rows: Rows,
        mut watch: impl FnMut(Progress),
    ) -> Result<(Model, Evaluation), Error> {
        let (mut fit, mut learner) = (Self::new(schema, settings, 1)?, Learner::new(rows, "alone"));
        while let Some(question) = fit.question() {
            watch(fit.progress());
            fit.absorb(&learner.answer(&question)?)?;
        }
        Ok((fit.draft, fit.evaluation))
    }

    /// What must be summed next, or `None` once the model is ready.
    pub fn question(&self) -> Option<Question> {
        let task = match &self.stage {
            Stage::Counting => Task::Count,
            Stage::Measuring { .. } => Task::Moments,
            Stage::Training(training) => training.task(),
            Stage::Subgrouping(_) => Task::Expect { is_refining: false },
            Stage::Refining { .. } => Task::Expect { is_refining: true },
            Stage::Calibrating { .. } => Task::Calibrate,
            Stage::Blending | Stage::Evaluating => Task::Score,
            Stage::Refitting(refitting) => refitting.task(),
            Stage::Analysing(all) => Task::Analyse(all.clone()),
            Stage::Done => return None,
        };
        Some(Question {
            seed: self.settings.seed,
            rows: self.evaluation.rows,
            held_out: self.settings.training.held_out,
            sample: if let Stage::Refitting(refitting) = &self.stage {
                Some(refitting.model.refits.len())
            } else {
                None
            },
            draft: self.draft.clone(),
            task,
        })
    }

    /// How many numbers answer the current question.
    pub fn answer_len(&self) -> usize {
        match &self.stage {
            Stage::Counting => scaling::counts_len(&self.draft.schema),
            Stage::Measuring { .. } => scaling::moments_len(&self.draft.schema),
            Stage::Training(training) => training.answer_len(),
            Stage::Subgrouping(_) | Stage::Refining { .. } => {
                crate::mixture::moments_len(self.draft.covariates.len(), self.draft.components.len())
            }
            Stage::Calibrating { .. } => calibrating::sums_len(&self.draft),
            Stage::Blending | Stage::Evaluating => scoring::sums_len(&self.draft),
            Stage::Refitting(refitting) => refitting.answer_len(&self.draft),
            Stage::Analysing(all) => analysing::sums_len(all),
            Stage::Done => 0,
        }
    }

    /// A bound on the magnitude of any number in a site's later answers, once the rows are counted.
    pub fn largest_answer(&self) -> f64 {
        let rows = self.evaluation.rows as f64;
        // Statistics run over all rows, on a scale where values are small; errors over a bounded number of them.
        (16.0 * rows).max(scoring::largest_sum(rows)).max(local_training::LARGEST_CHANGE)
    }

    /// Takes the sum of the sites' answers to the current question. After an error the fit is spent.
    pub fn absorb(&mut self, sums: &[f64]) -> Result<(), Error> {
        if sums.len() != self.answer_len() || !sums.iter().fold(true, |finite, sum| finite & sum.is_finite())
        {
            return Err(impossible_sums());
        }
        self.stage = match std::mem::replace(&mut self.stage, Stage::Counting) {
            Stage::Counting => self.absorb_counts(sums)?,
            Stage::Measuring { again } => self.absorb_moments(sums, again)?,
            Stage::Training(training) => self.absorb_round(training, sums),
            Stage::Subgrouping(search) => self.absorb_expectation(search, sums)?,
            Stage::Calibrating { steps_left } => self.absorb_calibration(steps_left, sums)?,
            Stage::Blending => self.absorb_blend(sums),
            Stage::Evaluating => self.absorb_evaluation(sums),
            Stage::Refining { steps_left } => self.absorb_refinement(steps_left, sums)?,
            Stage::Refitting(refitting) => self.absorb_refit(refitting, sums)?,
            Stage::Analysing(all) => self.absorb_analysis(all, sums)?,
            Stage::Done => Stage::Done,
        };
        Ok(())
    }

    /// How far the fit has come.
    pub fn progress(&self) -> Progress {
        let round = self.evaluation.rounds;
        let (phase, rounds) = match &self.stage {
            Stage::Counting | Stage::Measuring { .. } => {
                (Phase::Statistics, self.settings.training.rounds.unwrap_or(0))
            }
            Stage::Training(training) => (Phase::Training, round + training.rounds_left()),
            Stage::Subgrouping(_) => (Phase::Subgroups, round),
            Stage::Calibrating { .. } => (Phase::Calibration, round),
            Stage::Blending | Stage::Evaluating | Stage::Refining { .. } | Stage::Done => {
                (Phase::Evaluation, round)
            }
            Stage::Refitting(_) => (Phase::Refits, round),
            Stage::Analysing(_) => (Phase::Regressions, round),
        };
        Progress { phase, round, rounds, loss: self.evaluation.losses.last().copied() }
    }

    /// What has been measured so far; complete once the model is ready.
    pub fn evaluation(&self) -> &Evaluation {
        &self.evaluation
    }

    /// The model, once it is ready.
    pub fn model(&self) -> Option<&Model> {
        matches!(self.stage, Stage::Done).then_some(&self.draft)
    }
}

impl Question {
    /// Checks that its columns are sound, and that it keeps to `settings` in which rows and regressions it asks about.
    pub fn check(&self, settings: &Settings) -> Result<(), Error> {
        let regressions = if let Task::Analyse(all) = &self.task { &all[..] } else { &[] };
        let is_planned = regressions.iter().all(|own| settings.regressions.contains(&own.regression))
            && self.sample.is_none_or(|sample| sample < settings.refits() as usize);
        well_formed(
            is_planned && self.seed == settings.seed && self.held_out == settings.training.held_out,
            "settings",
        )?;
        self.draft.schema.check()
    }

    /// The columns that the question is about, with what has been pooled of them so far.
    pub fn schema(&self) -> &Schema {
        &self.draft.schema
    }

    /// The number of weights in the network; zero before training.
    pub fn weight_count(&self) -> usize {
        self.draft.weights.len()
    }

    /// The rows that all sites together would take training steps on to answer it, each counted once
    /// for every draw of its latent.
    pub fn training_rows(&self) -> u64 {
        match &self.task {
            Task::Train(round) => {
                let copies = self.draft.design.bound_draws.saturating_mul(self.draft.design.sets());
                u64::from(round.steps).saturating_mul(round.batch.max(16).saturating_mul(copies) as u64)
            }
            _ => 0,
        }
    }
}

fn impossible_sums() -> Error {
    Error::Malformed(
        "the sites' sums cannot come from any rows; check that all sites run the same release".into(),
    )
}
