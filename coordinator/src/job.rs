//! A job is a series of sums that ends in results. Training is a study's first job, and each later question is another.
//!
//! This is all that the [rounds](crate::rounds) know of the statistics. They carry a job's requests to the
//! sites and the totals back, and cannot tell which stage either belongs to.

use anyhow::{Context, Result};
use bytes::Bytes;
use htree_model::{Evaluation, Fit, Model, Narrow, Phase, Progress, Schema, Settings, Spending};
use htree_plan::Plan;
use htree_plan::columns::{self, Offer};
use htree_proto::pack;
use serde::{Deserialize, Serialize};

/// What a message calls the sums that a job cannot [skip](Job::skip_scope).
pub(crate) const ESSENTIAL_SUMS: &str = "the column statistics";

/// A job in progress. It does no I/O, and can be stored between any two sums.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Job(Fit);

/// A group of sums that must all be taken over one roster. They have parts in common, so the difference of
/// two over different rosters would show what the sites in only one of them hold.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct RosterScope(Phase);

impl RosterScope {
    /// The scope of a study's first sum, whose roster is chosen before there is a job to ask.
    pub(crate) const FIRST: Self = Self(Phase::Statistics);

    /// Whether it is that of the refits or of the regressions. Skipping either would cost a study its analyses.
    pub(crate) fn is_of_analyses(self) -> bool {
        matches!(self.0, Phase::Refits | Phase::Regressions)
    }
}

/// The sum that a job needs next.
pub(crate) struct SumRequest {
    /// The question for the sites, in MessagePack.
    pub(crate) question: Bytes,
    /// The question's model, in MessagePack, if that travels apart so that it need be sent only once.
    pub(crate) model: Option<Bytes>,
    /// How far the job has come, in MessagePack, for the sites to show.
    pub(crate) progress: Bytes,
    /// How many numbers an answer has.
    pub(crate) answer_len: usize,
    /// The numbers at an answer's end that travel several to a word.
    pub(crate) narrow: Narrow,
    /// A bound on the magnitude of any number in a site's answer.
    pub(crate) largest_answer: f64,
}

/// Whether a job should be stored, now that it has taken a total.
pub(crate) enum CheckpointNeed {
    /// The columns are still open. A failure now is mended by changing the plan or the data, so no sum is
    /// kept.
    NotYet,
    /// This total settled the columns.
    Now,
    /// Storing the job only limits the work that a crash loses.
    Routine,
}

impl Job {
    /// Starts the job that trains a model on the rows of so many `sites`.
    pub(crate) fn train(schema: Schema, settings: Settings, sites: usize) -> Result<Self> {
        Ok(Self(Fit::new(schema, settings, sites)?))
    }

    /// A job that was finished elsewhere.
    pub(crate) fn finished(model: &Model, settings: Settings, evaluation: Evaluation) -> Self {
        Self(Fit::finished(model, settings, evaluation))
    }

    /// Starts the job that answers a `question` about this finished one, over the `sites` with these offers. `refitted` is its model with the
    /// refits of an earlier question, if there are any. Also returns warnings.
    pub(crate) fn ask(
        &self,
        refitted: Option<&Model>,
        question: Plan,
        sites: &[(&str, &[Offer])],
    ) -> Result<(Self, Vec<String>)> {
        let model = refitted.or(self.model()).context("the study has no model yet")?;
        let question = question.keeping_to(model.schema());
        let (schema, warnings) = columns::amend(&question, model.schema(), sites)?;
        Ok((Self(self.0.further(model, schema, question.settings(), sites.len())?), warnings))
    }

    /// The sum to take next. It stays the same until the job absorbs a total or skips a scope.
    pub(crate) fn next_request(&self) -> Result<SumRequest> {
        let mut question = self.0.question().context("the model is already fitted")?;
        Ok(SumRequest {
            model: question.take_model().as_ref().map(pack).transpose()?,
            question: pack(&question)?,
            progress: pack(&self.progress())?,
            answer_len: self.0.answer_len(),
            narrow: question.narrow(),
            largest_answer: self.0.largest_answer(),
        })
    }

    /// The scope of the next sum, or `None` if any roster may answer it.
    pub(crate) fn roster_scope(&self) -> Option<RosterScope> {
        self.0.topic().map(RosterScope)
    }

    /// Goes on without the remaining sums of the current scope, and returns a warning that says what is lost.
    /// Returns `None`, and changes nothing, if the job cannot do without them.
    pub(crate) fn skip_scope(&mut self) -> Option<String> {
        self.0.skip_topic().then(|| self.evaluation().warnings.last().cloned().unwrap_or_default())
    }

    /// Forgets the sums so far of the current scope, so that fewer sites can take them. Returns `false`, and changes nothing, if it cannot.
    pub(crate) fn restart_scope(&mut self) -> bool {
        self.0.restart_topic()
    }

    /// Tells the job that the next total comes from other sites than the last one did.
    pub(crate) fn roster_changed(&mut self) {
        self.0.sites_changed();
    }

    /// Takes the total of the sites' answers to the current request. After an error the job is spent.
    pub(crate) fn absorb(&mut self, total: &[f64]) -> Result<CheckpointNeed> {
        let were_columns_open = self.are_columns_open();
        self.0.absorb(total)?;
        Ok(match (were_columns_open, self.are_columns_open()) {
            (_, true) => CheckpointNeed::NotYet,
            (true, false) => CheckpointNeed::Now,
            (false, false) => CheckpointNeed::Routine,
        })
    }

    /// Whether the columns' statistics are still being summed, and may yet show that a column must change.
    pub(crate) fn are_columns_open(&self) -> bool {
        self.progress().phase == Phase::Statistics
    }

    /// Whether its columns were agreed under a release that read tables otherwise.
    pub(crate) fn has_earlier_reading(&self) -> bool {
        let is_earlier = |schema: &Schema| schema.reading_version().is_none();
        match self.model() {
            Some(model) => is_earlier(model.schema()),
            None => self.0.question().is_some_and(|question| is_earlier(question.schema())),
        }
    }

    /// How far the job has come.
    pub(crate) fn progress(&self) -> Progress {
        self.0.progress()
    }

    /// What the job is busy with, in one word for the operator.
    pub(crate) fn phase_name(&self) -> &'static str {
        self.progress().phase.name()
    }

    /// What has been measured so far.
    pub(crate) fn evaluation(&self) -> &Evaluation {
        self.0.evaluation()
    }

    /// The privacy budget that the job has spent, if it is a private one.
    pub(crate) fn spending(&self) -> Option<Spending> {
        self.evaluation().privacy
    }

    /// The model, or `None` while there are sums to take.
    pub(crate) fn model(&self) -> Option<&Model> {
        self.0.model()
    }
}
