//! How far a fit has come.

use serde::{Deserialize, Serialize};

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
