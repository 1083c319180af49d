//! What the stages of a private study share: its budget, and its noisy counts of patients.

use serde::{Deserialize, Serialize};

use crate::data::{ColumnIndex, PerColumn};
use crate::roles::PrivateModel;
use crate::settings::{Privacy, Settings};
use crate::sums::noise_at;

/// The share of the budget that all regressions get together, if the plan has any.
const SHARE_OF_REGRESSIONS: f64 = 0.6;
/// The part of the budget that is planned with, so that the rounding of the costs stays within the whole.
const USABLE_SHARE: f64 = 1.0 - 1e-9;
/// Missing values are reported only if their count exceeds so many standard deviations of its noise.
const CLEAR_OF_NOISE: f64 = 2.5;

/// A private study's model in the making.
#[derive(Clone)]
pub(crate) struct PrivateDraft {
    pub(crate) model: PrivateModel,
    pub(crate) budget: Budget,
    pub(crate) census: Census,
}

/// Amounts of ρ, the cost in zero-concentrated differential privacy (Bun and Steinke, 2016).
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub(crate) for_model: f64,
    /// What each regression that can be fitted may spend.
    pub(crate) per_regression: f64,
    pub(crate) spent: f64,
}

impl Budget {
    pub(crate) fn new(privacy: Privacy, settings: &Settings) -> Self {
        let regressions = settings.regressions.iter();
        let fitted = regressions.filter(|regression| regression.private_refusal(settings).is_none()).count();
        let (whole, share) =
            (USABLE_SHARE * privacy.budget(), if fitted > 0 { SHARE_OF_REGRESSIONS } else { 0.0 });
        Self {
            for_model: (1.0 - share) * whole,
            per_regression: share * whole / fitted.max(1) as f64,
            spent: 0.0,
        }
    }

    /// The budget of further analyses, which all goes to their regressions.
    pub(crate) fn of_regressions(privacy: Privacy, settings: &Settings) -> Self {
        let per_regression = USABLE_SHARE * privacy.budget() / settings.regressions.len().max(1) as f64;
        Self { for_model: 0.0, per_regression, spent: 0.0 }
    }

    pub(crate) fn share_of_model(self, share: f64) -> f64 {
        share * self.for_model
    }
}

/// Noisy counts of the study's patients.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Census {
    pub(crate) patients: f64,
    /// For each column, the patients who have a value in it.
    pub(crate) recorded: PerColumn<f64>,
    /// The standard deviation of the noise in those counts.
    pub(crate) count_noise: f64,
    /// The variance of the noise in a total, over that of the noise which one site would need by itself.
    #[serde(rename = "noises")]
    pub(crate) noise_multiple: f64,
}

impl Census {
    /// The standard deviation of the noise in a total that has this `cost`.
    pub(crate) fn noise_at(&self, cost: f64) -> f64 {
        self.noise_multiple.sqrt() * noise_at(cost)
    }

    pub(crate) fn share_recorded(&self, column: ColumnIndex) -> f64 {
        (self.recorded[column] / self.patients).clamp(0.0, 1.0)
    }

    /// The share of patients who lack a column, or zero if that is within the noise.
    pub(crate) fn share_missing(&self, column: ColumnIndex) -> f64 {
        let share = 1.0 - self.share_recorded(column);
        if share * self.patients > CLEAR_OF_NOISE * self.count_noise { share } else { 0.0 }
    }
}
