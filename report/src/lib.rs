//! Accounts of a study for people to read, as text and as HTML. Not a stable interface.

mod evaluation;
mod format;
mod page;
pub mod plot;
mod site;
mod study;

pub use evaluation::{evaluation_text, regressions_csv};
pub use page::page;
pub use site::{ColumnSummary, Membership, Occasion, SiteReport, site_findings};
pub use study::{Live, StudyReport};
