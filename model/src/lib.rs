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
//! With several sites, drive a [`Fit`] yourself and give each site a [`Learner`].

mod adam;
mod analysis;
mod belief;
#[doc(hidden)]
pub mod bench;
mod calibration;
mod completion;
mod covariates;
mod design;
mod draws;
mod engine;
mod error;
mod evaluation;
mod file;
mod fit;
mod gradient;
mod graph;
mod hiding;
mod histogram;
mod layout;
mod mixture;
mod model;
mod network;
mod opinion;
mod random;
mod refit;
mod regression;
mod rows;
mod scale;
mod schema;
mod settings;
mod sums;
mod weights;

pub use analysis::{Analysis, Coefficient, Fitted, Regression};
pub use completion::{Completion, Guess};
pub use draws::Place;
pub use error::Error;
pub use evaluation::{Accuracy, Correction, Evaluation, Subgroup};
pub use fit::{Fit, Learner, MIN_ROWS, Phase, Progress, Question};
pub use model::Model;
pub use regression::Family;
pub use rows::Rows;
pub use schema::{Column, MAX_COLUMNS, MAX_LABELS, Pair, Schema, name_key};
pub use settings::{Addition, Averaging, EngineKind, ModelKind, ModelSettings, Settings, TrainingSettings};
