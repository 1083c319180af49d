//! From the profiles to a [`Table`]: which columns are modelled and as what, and which are passed through.

mod column;
mod column_inference;
mod decimal_marks;
mod identifiers;
mod leniency;
mod lookalikes;
mod offers;
mod role;
mod table;

pub(crate) use column::Reclassification;
pub use column::TableColumn;
pub(crate) use lookalikes::{UNIT_RATIO, is_tick};
pub(crate) use offers::Category;
pub use role::ColumnRole;
pub use table::Table;
pub(crate) use table::places_by_name;
