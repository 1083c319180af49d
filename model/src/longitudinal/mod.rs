//! Completing a table patient by patient, where a patient may have several rows.
//!
//! `visits` models how a patient's rows resemble each other, and `estimation` fits that to a table. With it, `other_rows` moves
//! a prediction by the model's `residual`s on the patient's other rows. A `timeline` holds one patient's rows while they take
//! turns to be filled, and `table` fills them all.

mod estimation;
mod other_rows;
mod residual;
mod table;
mod timeline;
mod true_values;
mod visits;

pub(crate) use estimation::{estimate_visits, fixed_columns};
pub(crate) use table::TableImputer;
pub(crate) use visits::Visits;
