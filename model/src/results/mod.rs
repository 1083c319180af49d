//! What a study found, as the user gets it, and Rubin's rules for pooling an estimate over imputations.

mod assessment;
mod coefficient;
mod evaluation;
mod flow;
mod gain;
mod regression;
mod repeated;
mod rubin;
mod sensitivity;
mod statistic;
mod survival;
mod table;
mod validation;
mod wording;

pub use assessment::{Balance, CalibrationPoint, CurvePoint, SiteEstimate, SplineCurve};
pub use coefficient::Coefficient;
pub(crate) use coefficient::{INTERCEPT, without_categories};
pub use evaluation::{Accuracy, Correction, Evaluation, Shift, Spending, Subgroup, Trait};
pub use flow::PatientFlow;
pub(crate) use gain::GroupErrors;
pub use gain::{Gain, GainVerdict};
pub use regression::{Analysis, Fitted};
pub(crate) use repeated::{Repeated, observed_share};
pub(crate) use rubin::t_quantile;
pub use sensitivity::{Sensitivity, TermSensitivity};
pub(crate) use statistic::upper_tail;
pub use statistic::{Statistic, StatisticKind};
pub use survival::{KaplanMeier, SurvivalCurve, SurvivalPoint};
pub use table::{TableCategory, TableColumn, TableGroup, TableOne};
pub use validation::{ValidationList, ValidationWave};
pub(crate) use wording::quoted;

/// The term of a test that concerns all terms.
pub(crate) const ALL_TERMS: &str = "(all terms)";
/// What the results call the group of all patients.
pub(crate) const ALL_PATIENTS: &str = "all";
