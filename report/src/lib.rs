//! Accounts of a study for people to read, as text and as HTML. Not a stable interface.

mod analyses;
mod answer;
mod axis;
mod evaluation;
mod figure;
mod format;
mod page;
pub mod plot;
mod site;
mod study;
mod wording;

pub use analyses::{RESULT_TABLES, answer_text, result_tables};
pub use answer::AnswerReport;
pub use evaluation::evaluation_text;
pub use page::page;
pub use site::{ColumnSummary, Membership, Occasion, SiteReport, site_findings};
pub use study::{Live, QuestionLine, StudyReport};
