//! Accounts of a study for people to read, as text and as HTML. Not a stable interface.

mod answer;
mod evaluation;
mod format;
mod page;
pub mod plot;
mod site;
mod study;

pub use answer::AnswerReport;
pub use evaluation::{answer_text, evaluation_text, regressions_csv};
pub use page::page;
pub use site::{ColumnSummary, Membership, Occasion, SiteReport, site_findings};
pub use study::{Live, QuestionLine, StudyReport};
