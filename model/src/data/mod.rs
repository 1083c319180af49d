//! What a table is, and what its cells mean.

mod column;
mod departure;
mod domain;
mod example;
mod field;
mod index;
mod layout;
mod outline;
mod panels;
mod patients;
mod rows;
mod rules;
mod scale;
mod schema;
mod shape;

pub use column::Column;
pub(crate) use column::Kind;
pub(crate) use departure::Departure;
pub(crate) use domain::{Domain, MAX_DECIMALS, decimals};
pub(crate) use example::Example;
pub(crate) use field::{Field, FieldKind, Role};
pub(crate) use index::{ColumnIndex, CovariateIndex, Feature, FieldIndex, PerColumn, PerField};
pub(crate) use layout::Layout;
pub(crate) use panels::{Hiding, MOST_PAIRED, Panels, Ties, each_pair_of_gaps};
pub(crate) use patients::Patients;
pub(crate) use rows::{ABSENT, Row, Subset, is_wanted};
pub use rows::{Limit, Remark, Rows};
pub(crate) use rules::{Condition, Given, Leeway, Rulebook, Unknown, Value, Worksheet};
pub use rules::{Rule, RuleKind};
pub(crate) use scale::Scale;
pub use schema::{MAX_COLUMNS, MAX_LABELS, Pair, Schema, name_key};
pub(crate) use shape::{Mass, Shape};
