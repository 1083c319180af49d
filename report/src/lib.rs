//! Accounts of a study for people to read, as text and as HTML. Not a stable interface.

mod evaluation;
mod page;
pub mod plot;
mod site;
mod study;
mod words;

pub use evaluation::{regressions_csv, text as evaluation_text};
pub use page::page;
pub use site::{ColumnSummary, Membership, Occasion, SiteReport, site_findings};
pub use study::{Live, StudyReport};
pub use words::listing;

use words::{counted, percent, thousands};
