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

// Each folder imports only from those before it in this list.
mod error;

mod math;

mod data;

mod rules;

mod sums;

mod disclosure;

mod engine;

mod settings;

mod network;

mod mixture;

mod calibration;

mod adaptation;

mod analysis;

mod impute;

mod fit;

#[doc(hidden)]
pub mod bench;

pub use analysis::{Analysis, Coefficient, Fitted, Sensitivity, TermSensitivity};
pub use data::{
    Column, Limit, MAX_COLUMNS, MAX_LABELS, Pair, Remark, Rows, Rule, RuleKind, Schema, name_key,
};
pub use engine::EngineKind;
pub use error::Error;
pub use fit::{
    Accuracy, Correction, Evaluation, Fit, Learner, MIN_ROWS, Narrow, Phase, Progress, Question, Shift, Site,
    Spending, Subgroup, Trait,
};
pub use impute::{Completion, Filled, Guess, Model, Place};
pub use math::glm::Family;
pub use settings::{
    Addition, Averaging, Direction, ModelKind, ModelSettings, NotAtRandom, Privacy, Regression, Settings,
    TrainingSettings,
};
pub use sums::ClippedSum;
