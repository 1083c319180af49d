//! What a user may choose, and the defaults.

mod analyses;
mod assumptions;
mod hyperparameters;
mod kinds;
mod privacy;
mod range;
mod regression;
mod sections;
mod size;
mod survival;
mod table;

pub(crate) use analyses::PlannedAnalysis;
pub use assumptions::{Direction, NotAtRandom, Validation};
pub(crate) use hyperparameters::{Hyperparameters, bins_for};
pub use kinds::{Addition, Averaging, ModelKind};
pub use privacy::Privacy;
pub use regression::Regression;
pub use sections::{ModelSettings, TrainingSettings};
pub(crate) use size::SizeDefaults;
pub use survival::Survival;
pub use table::BaselineTable;
pub(crate) use table::PLACE_OF_CONDITION;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::error::Error;
use range::within;

/// The fewest rows, over all sites, that a model is fitted to.
pub const MIN_ROWS: usize = 20;
/// The most refits that a model may have.
pub(crate) const MAX_REFITS: u32 = 100;
/// The most rows in a training step.
pub(crate) const MAX_BATCH: usize = 1 << 16;
/// The number of refits of a study that has analyses, unless its plan gives one.
const DEFAULT_REFITS: u32 = 20;
/// The shares of rows that a plan may hold out.
pub(crate) const HELD_OUT: RangeInclusive<f64> = 0.01..=0.5;

/// Everything in a plan that shapes the model.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// The source of all randomness in training.
    pub seed: u64,
    /// The plan's `[model]` section.
    pub model: ModelSettings,
    /// The plan's `[training]` section.
    pub training: TrainingSettings,
    /// The plan's `[[regression]]` sections.
    #[serde(default)]
    pub regressions: Vec<Regression>,
    /// The plan's `[[survival]]` sections.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub survival: Vec<Survival>,
    /// The plan's `[[table]]` sections.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tables: Vec<BaselineTable>,
    /// The plan's `[not_at_random]` section, by column.
    #[serde(default)]
    pub not_at_random: BTreeMap<String, NotAtRandom>,
    /// The plan's `[validation]` section.
    #[serde(default, skip_serializing_if = "Validation::is_empty")]
    pub validation: Validation,
    /// The plan's `[privacy]` section.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub privacy: Option<Privacy>,
}

impl Settings {
    /// How many times the model is refitted. Draws from a model without refits give intervals that are too
    /// narrow.
    pub fn refits(&self) -> u32 {
        self.training.refits.unwrap_or(if self.analysis_count() == 0 { 0 } else { DEFAULT_REFITS })
    }

    /// The number of its regressions, survival analyses and tables.
    pub fn analysis_count(&self) -> usize {
        self.regressions.len() + self.survival.len() + self.tables.len()
    }

    /// The regressions, then the survival analyses, and then the tables.
    pub(crate) fn analyses(&self) -> Vec<PlannedAnalysis> {
        let regressions = self.regressions.iter().cloned().map(PlannedAnalysis::Regression);
        let survival = self.survival.iter().cloned().map(PlannedAnalysis::Survival);
        regressions.chain(survival).chain(self.tables.iter().cloned().map(PlannedAnalysis::Table)).collect()
    }

    /// Takes all analyses out, with what they assume.
    pub fn clear_analyses(&mut self) {
        (self.regressions, self.survival, self.tables, self.validation, self.not_at_random) =
            Default::default();
    }

    /// Checks that every given value is in range.
    pub fn check(&self) -> Result<(), Error> {
        let training = &self.training;
        within("rounds", training.rounds, 1..=1_000_000)?;
        within("local_steps", training.local_steps, 0..=100_000)?;
        within("batch", training.batch, 1..=MAX_BATCH)?;
        within("learning_rate", training.learning_rate, 1e-9..=1e3)?;
        // Rubin's rules need a variance between draws.
        let fewest_refits = if self.analysis_count() == 0 { 0 } else { 2 };
        within("refits", training.refits, fewest_refits..=MAX_REFITS)?;
        within("proximal", training.proximal, 0.0..=1e3)?;
        within("held_out", training.held_out, HELD_OUT)?;
        let ModelSettings { kind, bound_draws, guess_draws, depth, branches, lambda, gamma, .. } = self.model;
        let ineffective = [
            (
                "proximal",
                training.proximal.is_some() && training.averaging != Averaging::Fedprox,
                "`averaging`",
            ),
            ("bound_draws", bound_draws.is_some() && kind == ModelKind::Htree, "`kind`"),
            ("guess_draws", guess_draws.is_some() && kind == ModelKind::Htree, "`kind`"),
            ("without", !self.model.without.is_empty() && kind != ModelKind::Htree, "`kind`"),
            ("depth", depth.is_some() && !kind.has_tree(), "`kind`"),
            ("gamma", gamma.is_some() && !kind.has_tree(), "`kind`"),
            ("branches", branches.is_some() && !kind.has_branches(), "`kind`"),
            ("lambda", lambda.is_some() && !kind.models_missingness(), "`kind`"),
        ];
        if let Some((key, _, deciding_key)) =
            ineffective.into_iter().find(|&(_, is_ineffective, _)| is_ineffective)
        {
            return Err(Error::Unusable(format!(
                "`{key}` does nothing with this {deciding_key}; remove it, or change that"
            )));
        }
        let is_out_of_range = |assumption: &NotAtRandom| match assumption {
            NotAtRandom::Shift(shift) => !(*shift as f32).is_finite(),
            NotAtRandom::Direction(_) => false,
        };
        if let Some((name, _)) = self.not_at_random.iter().find(|(_, assumption)| is_out_of_range(assumption))
        {
            return Err(Error::Unusable(format!(
                "`{name}` under [not_at_random] is out of range; give a finite number"
            )));
        }
        PlannedAnalysis::check_all(&self.analyses(), self.privacy.is_some())?;
        self.validation.check(
            !self.regressions.is_empty() || (self.validation.next.is_none() && !self.survival.is_empty()),
            self.privacy.is_some(),
        )?;
        self.privacy.map_or(Ok(()), Privacy::check)?;
        Hyperparameters::new(&self.model, 1, 0).check()
    }
}
