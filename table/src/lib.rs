//! A hospital's table, from a file or from memory: what its columns hold, its cells as a model's rows, and the table
//! with its missing values imputed. No value reaches a log or an error, and a table in memory is written to no file.
//!
//! ```
//! use htree_model::Fit;
//! use htree_plan::Plan;
//! use htree_table::{CompletionOptions, DataFrame, Series, Table, TableSpec, agree_on_schema, encode_rows};
//!
//! let ages = (0..200).map(|row| 30 + row * 7 % 50);
//! let mut pressures = Vec::from_iter(ages.clone().map(|age| Some(100.0 + 0.5 * age as f64)));
//! pressures[0] = None;
//! let frame = DataFrame::new([
//!     ("age", Series::Integers(ages.map(Some).collect())),
//!     ("pressure", Series::Numbers(pressures)),
//! ])?;
//!
//! let plan = Plan::default();
//! let tables = [Table::from_frame(frame, &TableSpec::of_plan(&plan), None)?];
//! let (schema, _warnings) = agree_on_schema(&tables, &plan)?;
//! let rows = encode_rows(&tables, &schema)?;
//! let (model, _evaluation) = Fit::alone(schema, plan.settings(), rows, |_progress| {})?;
//!
//! let (completed, tally) = tables[0].complete_to_frame(&model, CompletionOptions::default())?;
//! let Some(Series::Numbers(pressures)) = completed.column("pressure") else { unreachable!() };
//! assert!(pressures[0].is_some_and(|pressure| (pressure - 115.0).abs() < 3.0));
//! assert_eq!(tally.columns[1].imputed, 1);
//! # Ok::<(), anyhow::Error>(())
//! ```
//!
//! To apply a model to other rows, take them with [`TableSpec::of_model`]. [`Table::open`] reads a file instead, and
//! [`Table::complete_to_file`] writes one. An error that the user can mend is a
//! [`Mistake`](htree_support::failure::Mistake), whose text names the remedy.

// Each folder imports only from those before it in this list.
mod read;

mod profile;

mod infer;

mod encode;

mod diagnostics;

mod complete;

pub use complete::{ColumnTally, CompletionOptions, CompletionTally, OutputFormat};
pub use diagnostics::Doubt;
pub use encode::{Binding, PrivateTable, RowSample, agree_on_schema, encode_rows, find_rules};
pub use encoding_rs::Encoding;
pub use infer::{ColumnRole, Table, TableColumn};
pub use profile::TableSpec;
pub use read::{Conventions, DataFrame, DecimalMark, FileForm, Series, Stamp, TableFile, serve_as_decoder};
