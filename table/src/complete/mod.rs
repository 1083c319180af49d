//! A table with its missing values imputed. The rows stream into a [`Sink`](sink::Sink): a file, or typed columns in
//! memory.

mod completer;
mod file_sink;
mod frame_sink;
mod imputations;
mod layout;
mod options;
mod output_format;
mod row;
mod sink;
mod tally;
mod validation_list;

pub use options::CompletionOptions;
pub use output_format::OutputFormat;
pub use tally::{ColumnTally, CompletionTally};
