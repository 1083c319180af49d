//! The plan of a study, `study.toml`, and how one schema is made from the columns that the sites offer.
//!
//! It knows nothing of the network. The stable interface is the plan's keys; the Rust items serve this workspace.

mod checks;
pub mod columns;
mod declarations;
mod description;
mod doubt;
mod flaw;
mod in_force;
pub mod names;
mod plan;
mod question;
mod reconstruction;
mod rules;
pub mod settings_file;

pub use declarations::{Declared, EVERY_COLUMN, entry, spellings};
pub use doubt::{ColumnDoubt, DoubtKind};
pub use plan::{Bound, Federation, Plan, Spelling, TEMPLATE};
