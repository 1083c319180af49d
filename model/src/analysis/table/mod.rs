//! A paper's Table 1: each column's recorded values by group, and beside them its mean over the imputations.

mod results;
mod site;
mod spec;
mod state;
mod suppression;

pub(crate) use site::SiteTable;
pub(crate) use spec::TableSpec;
pub(crate) use state::{TableState, TableSums};
