//! What the cells of a row must keep to: where a column applies, formulas, and bounds by another column.
//!
//! A [`Rule`](crate::data::Rule)'s text passes through `lexer`, `parser` and `resolver` to become an
//! `expression`. A [`RuleSet`] holds all of a schema's rules, and `solver` makes a [`ConstrainedRow`] meet
//! them. `discovery` looks in a table for rules that nobody stated.

mod checks;
mod condition;
mod constrained_row;
mod derivation;
mod discovery;
mod expression;
mod fault;
mod lexer;
mod parser;
mod resolver;
mod rule_set;
mod solver;
#[cfg(test)]
mod tests;

pub(crate) use condition::{Calculation, Condition};
pub(crate) use constrained_row::{CellStatus, ConstrainedRow};
pub(crate) use derivation::Derivation;
pub(crate) use expression::CellValue;
pub(crate) use rule_set::RuleSet;
pub(crate) use solver::{Leeway, Unknown};
