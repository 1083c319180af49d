//! Doubts about what a table's cells mean, for its user and for the study's operator.

mod column_doubts;
mod doubt;
mod model_comparison;
mod other_labels;
mod outlying_values;
mod table_doubts;
mod unstated_rules;

pub use doubt::Doubt;
