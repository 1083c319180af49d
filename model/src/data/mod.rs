//! What a table is, and what its cells mean.

mod example;
mod index;
mod layout;
mod panels;
mod rows;
mod scale;
mod schema;
mod shape;

pub(crate) use example::Example;
pub(crate) use index::{ColumnIndex, CovariateIndex, Feature, FieldIndex, PerColumn, PerField};
pub(crate) use layout::{Field, FieldKind, Layout, Role};
pub(crate) use panels::{Hiding, MOST_PAIRED, Panels, Ties, each_pair_of_gaps};
pub use rows::Rows;
pub(crate) use rows::{Row, Subset};
pub(crate) use scale::{MAX_DECIMALS, Scale, decimals};
pub(crate) use schema::Kind;
pub use schema::{Column, MAX_COLUMNS, MAX_LABELS, Pair, Schema, name_key};
pub(crate) use shape::{Mass, Shape};
