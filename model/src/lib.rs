//! HTree-VAE: fills a table's missing cells, corrects its badly measured columns and finds its
//! subgroups. A model is fitted from sums alone, so the rows may be spread over many sites.
//!
//! ```
//! use htree_model::{Column, Fit, Rows, Schema, Settings};
//!
//! let schema = Schema::new(vec![Column::continuous("x"), Column::continuous("y")], Vec::new())?;
//! let cells = (0..200).flat_map(|x| [x as f32, 2.0 * x as f32]).collect();
//! let (model, _) = Fit::alone(schema, Settings::default(), Rows::new(2, cells), |_| {})?;
//!
//! let completed = model.complete(&Rows::new(2, vec![70.0, f32::NAN]))?;
//! let (_column, guess) = completed[0].guesses[0];
//! assert!((guess.cell() - 140.0).abs() < 4.0);
//! # Ok::<(), htree_model::Error>(())
//! ```
//!
//! With several sites, drive a [`Fit`] yourself and give each site a [`Learner`]. If the settings have [`Privacy`], a site
//! answers with [`Question::clipped_sum`] instead.

// docs/architecture.md gives the order in which these folders may import from each other.
mod analysis;
mod calibration;
mod data;
mod disclosure;
mod engine;
mod error;
mod evaluate;
mod federation;
mod impute;
mod longitudinal;
mod math;
mod mixture;
mod network;
mod personalise;
mod results;
mod roles;
mod rules;
mod settings;
mod site_data;
mod stage;
mod sums;
mod train;

#[doc(hidden)]
pub mod bench;

pub use data::{
    Column, Limit, MAX_COLUMNS, MAX_LABELS, Pair, Remark, Rows, Rule, RuleKind, Schema, name_key,
};
pub use engine::EngineKind;
pub use error::Error;
pub use federation::{Fit, Learner, Question, QuestionModel};
pub use impute::{Completion, Filled, Guess, Place};
pub use math::glm::Family;
pub use personalise::{Model, Site};
pub use results::{
    Accuracy, Analysis, Balance, CalibrationPoint, Coefficient, Correction, CurvePoint, Evaluation, Fitted,
    Gain, GainVerdict, KaplanMeier, PatientFlow, Sensitivity, Shift, SiteEstimate, Spending, SplineCurve,
    Statistic, StatisticKind, Subgroup, SurvivalCurve, SurvivalPoint, TableCategory, TableColumn, TableGroup,
    TableOne, TermSensitivity, Trait, ValidationList, ValidationWave,
};
pub use settings::{
    Addition, Averaging, BaselineTable, Direction, MIN_ROWS, ModelKind, ModelSettings, NotAtRandom, Privacy,
    Regression, Settings, Survival, TrainingSettings, Validation,
};
pub use stage::{Phase, Progress};
pub use sums::ClippedSum;
pub use train::network::Narrow;
