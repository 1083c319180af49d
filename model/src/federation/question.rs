//! What the sites are asked.

use serde::{Deserialize, Serialize};

use super::compression::CompressedWeights;
use super::requests::AnyRequest;
use crate::analysis::planned_shifts;
use crate::data::{MnarShift, Rows, Schema};
use crate::disclosure::Roll;
use crate::error::{Error, well_formed};
use crate::math::kernels::LANES;
use crate::math::random::Seed;
use crate::roles::{Holdout, ModelRecord};
use crate::settings::Settings;
use crate::stage::{Phase, Study};
use crate::sums::ClippedSum;
use crate::train::network::Narrow;

/// A request for sums over one site's rows. It carries all that the answer depends on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Question {
    seed: u64,
    /// The number of rows over all sites, which is zero until they are counted.
    rows: u64,
    /// The share of patients to hold out, if the plan sets it.
    held_out: Option<f64>,
    /// What the roll call before training found.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) roll: Option<Roll>,
    /// The number of the bootstrap sample that stands for the rows, if one does.
    #[serde(rename = "sample")]
    pub(super) bootstrap_sample: Option<usize>,
    #[serde(rename = "draft")]
    pub(super) model: ModelRecord,
    #[serde(rename = "task")]
    pub(super) request: AnyRequest,
    #[serde(default, rename = "slimmed")]
    pub(super) compressed: CompressedWeights,
}

/// The part of a [`Question`] that many in a row share, so that it need be sent only once.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct QuestionModel(ModelRecord);

impl Question {
    pub(super) fn new(
        mut request: AnyRequest,
        mut model: ModelRecord,
        bootstrap_sample: Option<usize>,
        Study { settings, evaluation, roll, .. }: &Study,
    ) -> Self {
        let compressed = CompressedWeights::extract(&mut request, &mut model, bootstrap_sample.is_some());
        let (seed, rows, held_out) = (settings.seed, evaluation.rows, settings.training.held_out);
        Self { seed, rows, held_out, roll: *roll, bootstrap_sample, model, request, compressed }
    }

    pub(super) fn holdout(&self) -> Holdout {
        Holdout { seed: self.seed, rows: self.rows, share: self.held_out }
    }

    /// A digest of all that decides which values its answer sums, unless it is a round of training, which has no secret weights, or belongs to regressions, which have their own. The
    /// plan's seed has no part in the column statistics, and so none in this.
    pub(super) fn digest(&self) -> Option<Seed> {
        let split_by = self.held_out.map(|share| (share, self.seed));
        let is_weighted = !matches!(
            self.request,
            AnyRequest::Round(_) | AnyRequest::MissingCheck(_) | AnyRequest::Analyses(_)
        );
        is_weighted.then(|| Seed::of(&(&self.request, &self.model, self.bootstrap_sample, split_by)))
    }

    /// Checks that its columns are sound, and that it keeps to `settings` in its kind, and in which rows and regressions it asks about.
    pub fn check(&self, settings: &Settings) -> Result<(), Error> {
        self.check_schemas()?;
        let is_planned = self.cost().is_some() == settings.privacy.is_some()
            && self.request.get().is_planned(settings)
            && self.has_planned_shifts(settings)
            && self.bootstrap_sample.is_none_or(|sample| sample < settings.refits() as usize)
            && self.seed == settings.seed
            && self.held_out == settings.training.held_out;
        well_formed(is_planned, "settings")
    }

    /// Checks as [`Self::check`] does, and also that it is of a kind that [further analyses](crate::Fit::further) ask.
    pub fn check_further(&self, settings: &Settings) -> Result<(), Error> {
        self.check(settings)?;
        well_formed(self.request.serves_further_analyses(self.bootstrap_sample.is_some()), "settings")
    }

    /// Takes its model out, if the next questions are likely to have the same. It cannot be answered until that is
    /// [put back](Self::put_model).
    pub fn take_model(&mut self) -> Option<QuestionModel> {
        let nothing = || ModelRecord::bare(Schema::default(), Vec::new());
        self.request.is_of_an_analysis().then(|| QuestionModel(std::mem::replace(&mut self.model, nothing())))
    }

    /// Gives it the model that was [taken out](Self::take_model).
    pub fn put_model(&mut self, QuestionModel(model): QuestionModel) {
        self.model = model;
    }

    /// Whether its model shifts just the columns that the `plan` names, and by the plan's amount where that gives one.
    fn has_planned_shifts(&self, plan: &Settings) -> bool {
        let shifts = &self.model.shifts;
        // After a private study each site applies the shifts by itself.
        if plan.privacy.is_some() {
            return shifts.is_empty();
        }
        // Further analyses are prepared under MAR.
        if shifts.is_empty() && !self.request.is_of_an_analysis() {
            return true;
        }
        let keeps_to = |(shift, planned): (&MnarShift, &MnarShift)| {
            shift == planned || (planned.sign.is_some() && shift.column == planned.column)
        };
        planned_shifts(&self.model.schema, plan)
            .is_ok_and(|planned| shifts.len() == planned.len() && shifts.iter().zip(&planned).all(keeps_to))
    }

    /// The columns that the question is about, with what has been pooled of them so far.
    pub fn schema(&self) -> &Schema {
        self.model.current_schema()
    }

    /// The phase whose sums this question's are akin to. Two such sums over different sites would show, by their difference,
    /// what those sites hold; so a caller that hides sites' answers keeps each topic to one set of sites. Training has none:
    /// see [`Learner::vary`](crate::Learner::vary).
    pub fn topic(&self) -> Option<Phase> {
        match (&self.request, self.bootstrap_sample) {
            (AnyRequest::Private(_), _) | (_, None) => self.request.get().roster_scope(),
            (_, Some(_)) => Some(Phase::Refits),
        }
    }

    /// The number of weights in the network; zero before training.
    pub fn weight_count(&self) -> usize {
        self.model.weights.len().max(self.compressed.weight_count())
    }

    /// The end of its answer that can be sent in narrow words.
    pub fn narrow(&self) -> Narrow {
        let AnyRequest::Round(round) = &self.request else { return Narrow::default() };
        round.narrow(self.compressed.rounded_count())
    }

    /// The rows that all sites together would take training steps on to answer it, each counted once
    /// for every draw of its latent.
    pub fn training_rows(&self) -> u64 {
        let AnyRequest::Round(round) = &self.request else { return 0 };
        let hyperparameters = &self.model.hyperparameters;
        let copies = hyperparameters.bound_draws.saturating_mul(hyperparameters.pattern_sets());
        u64::from(round.steps).saturating_mul(round.batch.max(LANES).saturating_mul(copies) as u64)
    }

    /// In a private study, what answering it takes of the [budget](crate::Privacy::budget): a ρ of zero-concentrated
    /// differential privacy.
    pub fn cost(&self) -> Option<f64> {
        let AnyRequest::Private(priced) = &self.request else { return None };
        Some(priced.cost)
    }

    /// In a private study, the sum over a site's `rows` that it asks for. Nothing else about the site goes into it.
    pub fn clipped_sum(&self, rows: &Rows) -> Result<ClippedSum, Error> {
        let AnyRequest::Private(priced) = &self.request else {
            return Err(Error::Malformed("the question is not that of a private study".into()));
        };
        self.check_columns(rows)?;
        priced.clipped_sum(&self.model.clone().try_into()?, rows)
    }

    /// Checks that its columns are sound, and are as many as those of the `rows`.
    pub(super) fn check_columns(&self, rows: &Rows) -> Result<(), Error> {
        self.check_schemas()?;
        well_formed(rows.width() == self.schema().columns.len(), "columns")
    }

    /// Only an analysis can read other columns than its model's.
    fn check_schemas(&self) -> Result<(), Error> {
        let amended = &self.model.amendments.schema;
        well_formed(amended.is_none() || self.request.is_of_an_analysis(), "columns")?;
        amended.iter().chain([&self.model.schema]).try_for_each(Schema::check)
    }
}
