//! Finding the header, in formats that allow titles above it and descriptions below it.

mod detection;
mod headless;
mod record;
mod subheading;

pub(super) use detection::{FirstRecords, HeaderRecord};
pub(super) use record::is_comment;
