//! What the sites are asked.

use serde::{Deserialize, Serialize};

use super::momentum::Narrow;
use super::private::Query;
use super::round::Round;
use super::slimming::Slimmed;
use crate::analysis::{Analysing, Chains};
use crate::calibration::Calibration;
use crate::data::Schema;
use crate::error::{Error, well_formed};
use crate::impute::Model;
use crate::math::kernels::LANES;
use crate::settings::Settings;

/// A request for sums over one site's rows. It carries all that the answer depends on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Question {
    pub(super) seed: u64,
    /// Rows over all sites; zero until they are counted.
    pub(super) rows: u64,
    /// The share of rows to hold out, if the plan gives one.
    pub(super) held_out: Option<f64>,
    /// The number of the bootstrap sample that stands for the rows, if one does.
    pub(super) sample: Option<usize>,
    pub(super) draft: Model,
    pub(super) task: Task,
    #[serde(default)]
    pub(super) slimmed: Slimmed,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Task {
    Count,
    Moments,
    Shape,
    Fill,
    Train(Box<Round>),
    Loss,
    Expect {
        is_refining: bool,
    },
    Calibrate,
    Score,
    /// A step of a refit's calibrations, on rows whose gaps are drawn with these.
    Chain(Vec<Calibration>),
    Select(Chains),
    Analyse(Vec<Analysing>),
    Private(Query),
}

impl Question {
    /// Checks that its columns are sound, and that it keeps to `settings` in its kind, and in which rows and regressions it asks about.
    pub fn check(&self, settings: &Settings) -> Result<(), Error> {
        let regressions = if let Task::Analyse(all) = &self.task { &all[..] } else { &[] };
        let is_of_the_kind = match &self.task {
            Task::Private(query) => settings.privacy.is_some() && query.is_planned(settings),
            _ => settings.privacy.is_none() && self.draft.departures.len() == settings.not_at_random.len(),
        };
        let is_planned = is_of_the_kind
            && regressions.iter().all(|own| settings.regressions.contains(&own.regression))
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
        self.draft.weights.len().max(self.slimmed.start.len()).max(self.slimmed.weight_count)
    }

    /// The end of its answer that can be sent in narrow words.
    pub fn narrow(&self) -> Narrow {
        let Task::Train(round) = &self.task else { return Narrow::default() };
        round.momentum.as_ref().map_or(Narrow::default(), |own| own.narrow(self.slimmed.start.len()))
    }

    /// The rows that all sites together would take training steps on to answer it, each counted once
    /// for every draw of its latent.
    pub fn training_rows(&self) -> u64 {
        match &self.task {
            Task::Train(round) => {
                let copies =
                    self.draft.hyperparameters.bound_draws.saturating_mul(self.draft.hyperparameters.sets());
                u64::from(round.steps).saturating_mul(round.batch.max(LANES).saturating_mul(copies) as u64)
            }
            _ => 0,
        }
    }
}
