//! What a table is, and what its cells mean.

mod column;
mod distribution;
mod domain;
mod example;
mod field;
mod index;
mod layout;
mod mnar_shift;
mod name;
mod panels;
mod patients;
mod replicates;
mod rows;
mod rule;
mod scale;
mod scale_estimation;
mod schema;

pub use column::Column;
pub(crate) use column::ColumnKind;
pub(crate) use distribution::{Bin, BinnedDistribution, Mass};
pub(crate) use domain::{Domain, MAX_DECIMALS, decimals};
pub(crate) use example::Example;
pub(crate) use field::{Field, FieldKind, FieldRole};
pub(crate) use index::{ColumnIndex, CovariateIndex, Feature, FieldIndex, PerColumn, PerField};
pub(crate) use layout::Layout;
pub use name::name_key;
pub(crate) use panels::Panels;
pub(crate) use patients::Patients;
pub(crate) use replicates::{ReadingError, Readings, Replicates};
pub(crate) use rows::{ABSENT, Row, RowSet, Subset, is_wanted};
pub use rows::{Limit, Remark, Rows};
pub use rule::{Rule, RuleKind};
pub(crate) use scale::Scale;
pub use schema::{MAX_COLUMNS, MAX_LABELS, Pair, Schema};

pub(crate) use mnar_shift::MnarShift;
pub(crate) use panels::CoMissingness;
pub(crate) use panels::HidingPattern;
pub(crate) use panels::MAX_PAIRED_COLUMNS;
pub(crate) use panels::for_each_missing_pair;
