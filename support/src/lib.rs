//! What the three programs share and that has nothing to do with a study. Not a stable interface.

pub mod failure;
pub mod files;
pub mod listing;
#[cfg(feature = "program")]
pub mod program;
pub mod spreadsheet;
