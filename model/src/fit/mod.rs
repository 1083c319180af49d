//! The stages of a study: fitting a model from nothing but sums.
//!
//! A [`Fit`] asks [`Question`]s. Each holder of rows answers with a vector of numbers, through its
//! [`Learner`]; the vectors are added, and the fit absorbs the total. A stage's file holds its typed sum, how a
//! site makes that, and what is made of the total. In their order:
//!
//! | stage | its file | and its parts |
//! | --- | --- | --- |
//! | counts and moments | `scaling` | |
//! | shapes, and which gaps fall together | `shaping` | |
//! | the network's linear fill | `filling` | |
//! | training | `training` | `tuning`, `round` and `momentum`; at a site, `local_training` and `held_out_loss` |
//! | the mixture | `subgrouping` | |
//! | the corrections | `calibrating` | |
//! | the blend, then the evaluation | `evaluating` | `error_sums`, `describing` |
//! | the mixture again, on all rows | `subgrouping` | |
//! | bootstrap refits | `refitting` | |
//! | shifts of gaps that are not at random | `selecting` | `drawing` |
//! | the plan's regressions | `analysing` | `drawing` |
//!
//! A study with `[privacy]` has the stages of `private` instead. The other files:
//!
//! - What is asked and told: `question`, `slimming` and `topic`; `progress` and `evaluation`.
//! - A site's rows: `learner` answers from its `table`, which `censoring` makes ready and each question divides as `local`.
//! - The site's own stage, which sends nothing: `adapting`, with `judging` and `levelling`, makes the `site` file, and
//!   `comparing` adds the errors alone. After a private study, `home` and `reliance` make it.

mod adapting;
mod analysing;
mod calibrating;
mod censoring;
mod comparing;
mod describing;
mod drawing;
mod error_sums;
mod evaluating;
mod evaluation;
mod filling;
mod held_out_loss;
mod home;
mod judging;
mod learner;
mod levelling;
mod local;
mod local_training;
mod momentum;
mod private;
mod progress;
mod question;
mod refitting;
mod reliance;
mod round;
mod scaling;
mod selecting;
mod shaping;
mod site;
mod slimming;
mod subgrouping;
mod table;
mod topic;
mod training;
mod tuning;

pub use evaluation::{Accuracy, Correction, Evaluation, Shift, Spending, Subgroup, Trait};
pub use learner::Learner;
pub use momentum::Narrow;
pub use progress::{Phase, Progress};
pub use question::Question;
pub use site::Site;

use serde::{Deserialize, Serialize};

use crate::analysis::{Analysing, Chains};
use crate::data::{ColumnIndex, Kind, Rows, Schema};
use crate::error::Error;
use crate::impute::Model;
use crate::mixture::Search;
use crate::settings::{Hyperparameters, Settings};
use crate::sums::Sum;

use error_sums::Scores;
use private::Private;
use question::Task;
use refitting::Refitting;
use scaling::{Counts, Moments};
use training::Training;

/// No standardised statistic of a row comes near this, on average over a site.
const LARGEST_STATISTIC: f64 = 16.0;

/// The fewest rows, over all sites, that a model is fitted to.
pub const MIN_ROWS: usize = 20;

#[derive(Clone, Serialize, Deserialize)]
enum Stage {
    Counting,
    Measuring { again: bool },
    Shaping,
    Filling(Search, Box<Training>),
    Training(Box<Training>),
    Subgrouping(Search),
    Calibrating { steps_left: u32 },
    Blending,
    Evaluating,
    Refining { steps_left: u32 },
    Refitting(Box<Refitting>),
    Selecting(Chains),
    Analysing(Vec<Analysing>),
    Private(Box<Private>),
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
    /// The columns that a site's own model takes from a private study's, because the site lacks their values.
    #[serde(skip)]
    lent: Vec<(ColumnIndex, Kind)>,
}

impl Fit {
    /// Starts a fit to the rows of so many `sites`.
    pub fn new(schema: Schema, settings: Settings, sites: usize) -> Result<Self, Error> {
        settings.check()?;
        let blank = Model::blank(schema, Hyperparameters::new(&settings.model, 1, 0));
        let departures = if settings.privacy.is_none() {
            selecting::departures(&settings, &blank.schema)?
        } else {
            Vec::new()
        };
        let draft = Model { engine: settings.training.engine, departures, ..blank };
        let mut fit = Self {
            settings,
            sites,
            draft,
            evaluation: Evaluation { sites, ..Evaluation::default() },
            stage: Stage::Counting,
            lent: Vec::new(),
        };
        fit.check_regressions()?;
        if let Some(privacy) = fit.settings.privacy {
            fit.stage = fit.start_private(privacy);
        }
        Ok(fit)
    }

    /// Fits a model to one table, telling `watch` of its progress.
    pub fn alone(
        schema: Schema,
        settings: Settings,
        rows: Rows,
        watch: impl FnMut(Progress),
    ) -> Result<(Model, Evaluation), Error> {
        Learner::new(rows, "alone").fit_alone(schema, settings, watch)
    }

    /// What must be summed next, or `None` once the model is ready.
    pub fn question(&self) -> Option<Question> {
        let task = match &self.stage {
            Stage::Counting => Task::Count,
            Stage::Measuring { .. } => Task::Moments,
            Stage::Shaping => Task::Shape,
            Stage::Filling(..) => Task::Fill,
            Stage::Training(training) => training.task(),
            Stage::Subgrouping(_) => Task::Expect { is_refining: false },
            Stage::Refining { .. } => Task::Expect { is_refining: true },
            Stage::Calibrating { .. } => Task::Calibrate,
            Stage::Blending | Stage::Evaluating => Task::Score,
            Stage::Refitting(refitting) => refitting.task(),
            Stage::Selecting(chains) => Task::Select(chains.clone()),
            Stage::Analysing(all) => Task::Analyse(all.clone()),
            Stage::Private(own) => Task::Private(own.query(self)),
            Stage::Done => return None,
        };
        let sample = match &self.stage {
            Stage::Refitting(refitting) => Some(refitting.model.refits.len()),
            _ => None,
        };
        let question = Question {
            seed: self.settings.seed,
            rows: self.evaluation.rows,
            held_out: self.settings.training.held_out,
            sample,
            draft: self.draft.clone(),
            task,
            slimmed: Default::default(),
        };
        Some(question.slimmed())
    }

    /// How many numbers answer the current question.
    pub fn answer_len(&self) -> usize {
        match &self.stage {
            Stage::Counting => Counts::zero(&self.draft.schema).size(),
            Stage::Measuring { .. } => Moments::zero(&self.draft.schema).size(),
            Stage::Shaping => shaping::Shapes::zero(&self.draft.schema).size(),
            Stage::Training(training) => training.answer_len(),
            Stage::Filling(..) | Stage::Subgrouping(_) | Stage::Refining { .. } => {
                subgrouping::zero(&self.draft).size()
            }
            Stage::Calibrating { .. } => calibrating::zero(&self.draft).size(),
            Stage::Blending | Stage::Evaluating => Scores::zero(&self.draft).size(),
            Stage::Refitting(refitting) => refitting.answer_len(&self.draft),
            Stage::Selecting(chains) => selecting::zero(&self.draft, chains).size(),
            Stage::Analysing(all) => analysing::answer_len(&self.draft, all),
            // The last number is the share of the noise.
            Stage::Private(own) => own.query(self).len(&self.draft) + 1,
            Stage::Done => 0,
        }
    }

    /// A bound on the magnitude of any number in a site's later answers, once the rows are counted.
    pub fn largest_answer(&self) -> f64 {
        let rows = self.evaluation.rows as f64;
        // Statistics run over all rows, on a scale where values are small; errors over a bounded number of them.
        (LARGEST_STATISTIC * rows).max(error_sums::largest_sum(rows)).max(round::LARGEST_CHANGE)
    }

    /// Takes the sum of the sites' answers to the current question. After an error the fit is spent.
    pub fn absorb(&mut self, sums: &[f64]) -> Result<(), Error> {
        // Without an early exit, so that the loop is vectorised.
        let are_finite = sums.iter().fold(true, |finite, sum| finite & sum.is_finite());
        if sums.len() != self.answer_len() || !are_finite {
            return Err(impossible_sums());
        }
        self.stage = match std::mem::replace(&mut self.stage, Stage::Counting) {
            Stage::Counting => self.absorb_counts(sums)?,
            Stage::Measuring { again } => self.absorb_moments(sums, again)?,
            Stage::Shaping => self.absorb_shapes(sums)?,
            Stage::Filling(search, training) => self.absorb_fill(search, training, sums)?,
            Stage::Training(training) => self.absorb_round(training, sums),
            Stage::Subgrouping(search) => self.absorb_expectation(search, sums)?,
            Stage::Calibrating { steps_left } => self.absorb_calibration(steps_left, sums)?,
            Stage::Blending => self.absorb_blend(sums),
            Stage::Evaluating => self.absorb_evaluation(sums),
            Stage::Refining { steps_left } => self.absorb_refinement(steps_left, sums)?,
            Stage::Refitting(refitting) => self.absorb_refit(refitting, sums)?,
            Stage::Selecting(chains) => self.absorb_selection(chains, sums),
            Stage::Analysing(all) => self.absorb_analysis(all, sums)?,
            Stage::Private(own) => own.absorb(self, sums)?,
            Stage::Done => Stage::Done,
        };
        Ok(())
    }

    /// How far the fit has come.
    pub fn progress(&self) -> Progress {
        let round = self.evaluation.rounds;
        let (phase, rounds) = match &self.stage {
            Stage::Counting | Stage::Measuring { .. } | Stage::Shaping | Stage::Filling(..) => {
                (Phase::Statistics, self.settings.training.rounds.unwrap_or(0))
            }
            Stage::Training(training) => (Phase::Training, round + training.rounds_left()),
            Stage::Subgrouping(_) => (Phase::Subgroups, round),
            Stage::Calibrating { .. } => (Phase::Calibration, round),
            Stage::Blending | Stage::Evaluating | Stage::Refining { .. } | Stage::Done => {
                (Phase::Evaluation, round)
            }
            Stage::Refitting(_) | Stage::Selecting(_) => (Phase::Refits, round),
            Stage::Analysing(_) => (Phase::Regressions, round),
            Stage::Private(own) => {
                let (phase, rounds) = own.phase();
                (phase, rounds.max(round))
            }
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

fn impossible_sums() -> Error {
    Error::Malformed(
        "the sites' sums cannot come from any rows; check that all sites run the same release".into(),
    )
}
