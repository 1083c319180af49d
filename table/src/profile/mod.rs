//! What is known about each column before its cells are seen, and what one pass over them finds out in bounded memory.

pub(crate) mod column_names;
mod column_profile;
pub(crate) mod dates;
mod first_rows;
mod number_sketch;
mod occurrences;
mod outliers;
mod patients;
mod site_settings;
mod spec;
mod table_profile;

pub(crate) use column_profile::{ColumnProfile, LONGEST_LABEL};
pub(crate) use first_rows::{FirstRows, Groups};
pub(crate) use number_sketch::{Extreme, MOST_CODES, NumberSketch, Sorted};
pub(crate) use occurrences::Occurrences;
pub(crate) use outliers::{Outliers, Verdict, is_usual_code};
pub(crate) use patients::{Holders, PatientIndex};
pub use spec::TableSpec;
pub(crate) use spec::{ColumnSpec, FORM_STATUS, FORMS, is_either};
pub(crate) use table_profile::TableProfile;
