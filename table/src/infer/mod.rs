//! From the profiles to a [`Table`]: which columns are modelled and as what, and which are passed through.

mod column;
mod column_inference;
mod decimal_marks;
mod identifiers;
mod leniency;
mod long_layout;
mod lookalikes;
mod offers;
mod role;
mod table;

pub(crate) use column::Reclassification;
pub use column::TableColumn;
pub(crate) use lookalikes::{UNIT_RATIO, is_tick};
pub(crate) use offers::Category;
pub(crate) use role::COMMENTS;
pub use role::ColumnRole;
pub use table::Table;
pub(crate) use table::places_by_name;
