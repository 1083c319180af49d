//! A table's columns bound to a schema's, and its cells as the model's rows.

mod binding;
mod days;
mod encoded;
mod pooled;
mod private;
mod private_cell;
mod rows;
mod rows_builder;
mod sample;

pub use binding::Binding;
pub(crate) use binding::{BoundColumn, SchemaIndex};
pub(crate) use encoded::EncodedCell;
pub use pooled::{agree_on_schema, encode_rows, find_rules};
pub use private::PrivateTable;
pub(crate) use rows_builder::RowsBuilder;
pub use sample::RowSample;
