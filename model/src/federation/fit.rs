//! The public front of a study, for whoever adds up the sites' answers.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::checkpoint::Checkpoint;
use super::learner::Learner;
use super::question::Question;
use super::run::Run;
use crate::data::{Rows, Schema};
use crate::error::Error;
use crate::personalise::Model;
use crate::results::Evaluation;
use crate::settings::Settings;
use crate::stage::{Phase, Progress};

/// A model in the making. It does no I/O, and can be stored and resumed between any two questions.
///
/// It asks [`Question`]s. Each holder of rows answers with a vector of numbers, through its [`Learner`]. The vectors are added,
/// and the fit absorbs the total.
#[derive(Clone)]
pub struct Fit(Run);

impl Fit {
    /// Starts a fit to the rows of so many `sites`.
    pub fn new(schema: Schema, settings: Settings, sites: usize) -> Result<Self, Error> {
        Run::new(schema, settings, sites).map(Self)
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

    /// A fit that is finished already, from the results that one left.
    pub fn finished(model: &Model, settings: Settings, evaluation: Evaluation) -> Self {
        Self(Run::finished(model.base().clone(), settings, evaluation))
    }

    /// Starts further analyses of this finished fit, on the rows of so many `sites` as they now are. `settings` are the study's, with other
    /// analyses. `schema` is the model's, perhaps [with changes](Schema::with_column); each site's rows must have the columns of each
    /// [question](Question::schema).
    ///
    /// `model` is this fit's, or better that of an earlier further fit, which holds any refits that were made for it. Such a model serves no
    /// other purpose.
    pub fn further(
        &self,
        model: &Model,
        schema: Schema,
        settings: Settings,
        sites: usize,
    ) -> Result<Self, Error> {
        self.0.further(model.base(), schema, settings, sites).map(Self)
    }

    /// What must be summed next, or `None` once the model is ready.
    pub fn question(&self) -> Option<Question> {
        self.0.question()
    }

    /// How many numbers answer the current question.
    pub fn answer_len(&self) -> usize {
        self.0.answer_len()
    }

    /// A bound on the magnitude of any number in a site's later answers, once the rows are counted.
    pub fn largest_answer(&self) -> f64 {
        self.0.largest_answer()
    }

    /// Takes the sum of the sites' answers to the current question. After an error the fit is spent.
    pub fn absorb(&mut self, sums: &[f64]) -> Result<(), Error> {
        self.0.absorb(sums)
    }

    /// The [topic](Question::topic) of the current question.
    pub fn topic(&self) -> Option<Phase> {
        self.0.roster_scope()
    }

    /// Goes on without the remaining sums of the current topic, with a warning in the evaluation.
    /// Returns `false`, and changes nothing, if the fit cannot do without them.
    pub fn skip_topic(&mut self) -> bool {
        self.0.skip_roster_scope()
    }

    /// Forgets the sums so far of the current refit or analysis, so that fewer sites can take them again. Returns `false`, and changes
    /// nothing, at any other stage, and in a private study, where that would cost more of the budget.
    pub fn restart_topic(&mut self) -> bool {
        self.0.begin_stage_again()
    }

    /// Says that other sites will answer than did before. Their losses cannot be compared with
    /// the earlier ones, so early stopping starts afresh.
    pub fn sites_changed(&mut self) {
        self.0.roster_changed();
    }

    /// How far the fit has come.
    pub fn progress(&self) -> Progress {
        self.0.progress()
    }

    /// What has been measured so far; complete once the model is ready.
    pub fn evaluation(&self) -> &Evaluation {
        self.0.evaluation()
    }

    /// The model, once it is ready.
    pub fn model(&self) -> Option<&Model> {
        self.0.model()
    }
}

impl Serialize for Fit {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Checkpoint::from(&self.0).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Fit {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Checkpoint::deserialize(deserializer)?.try_into().map(Self).map_err(serde::de::Error::custom)
    }
}
