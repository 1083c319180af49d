//! The results of a plan's analyses: as the results section of a paper, as text, and as tables for other programs.

mod average_effect;
mod coefficient_table;
mod flow;
mod heterogeneity;
mod methods;
mod performance;
mod regression;
mod result_tables;
mod section;
mod sensitivity;
mod splines;
mod statistics;
mod survival;
mod table_one;
mod text;

pub(crate) use methods::{analysis_sentences, methods_section};
pub use result_tables::{RESULT_TABLES, result_tables};
pub(crate) use section::{disagreements, general_warnings, results_section};
pub use text::answer_text;
pub(crate) use text::push_analyses;
