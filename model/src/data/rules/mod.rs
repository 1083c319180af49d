//! What the cells of a row must keep to: where a column applies, formulas, and bounds by another column.

mod book;
mod condition;
mod expression;
mod finding;
mod resolve;
mod solver;
mod syntax;
#[cfg(test)]
mod tests;
mod tokens;
mod worksheet;

pub(crate) use book::Rulebook;
pub(crate) use condition::Condition;
pub(crate) use expression::Value;
pub(crate) use solver::{Leeway, Unknown};
pub(crate) use worksheet::{Given, Worksheet};

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Column, name_key};
use crate::error::Error;
use expression::Comparison;
use syntax::{Node, Syntax};
use tokens::{AS_A_WHOLE, Fault};

/// An error quotes so many characters from the place of the fault on.
const QUOTED: usize = 20;

/// What a [`Rule`] says of its column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RuleKind {
    /// It has a value only where the condition holds.
    Applies,
    /// It equals the formula.
    Derived,
    /// It is no less than the column that is named.
    AtLeast,
    /// It is no greater than the column that is named.
    AtMost,
}

/// One line of the plan's `[applies]` or `[derived]`, or one side of a line of its `[bounds]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// What it says.
    pub kind: RuleKind,
    /// The name of the column that it governs.
    pub column: String,
    /// The expression; for a bound, the other column's name.
    pub text: String,
}

impl Rule {
    /// It is checked when it is given to a [`Schema`](super::Schema).
    pub fn new(kind: RuleKind, column: impl Into<String>, text: impl Into<String>) -> Self {
        Self { kind, column: column.into(), text: text.into() }
    }

    /// The names of the columns that it uses, its own first. Fails if its text is no expression.
    pub fn columns(&self) -> Result<Vec<String>, Error> {
        let (syntax, mut names) = (self.syntax()?, vec![&*self.column]);
        syntax.names(&mut names);
        Ok(names.into_iter().map(String::from).collect())
    }

    /// Checks `rules` as far as that can be done where only some columns are `known`.
    pub fn check_ahead(rules: &[Self], mut known: Vec<Column>) -> Result<(), Error> {
        for name in rules.iter().map(Self::columns).collect::<Result<Vec<_>, _>>()?.into_iter().flatten() {
            if !known.iter().any(|column| name_key(&column.name) == name_key(&name)) {
                known.push(Column::categorical(name, Vec::new()));
            }
        }
        book::check(&known.into(), rules)
    }

    fn syntax(&self) -> Result<Syntax, Error> {
        let comparison = match self.kind {
            RuleKind::Applies | RuleKind::Derived => {
                return Syntax::parse(&self.text).map_err(|fault| self.error(fault));
            }
            RuleKind::AtLeast => Comparison::AtLeast,
            RuleKind::AtMost => Comparison::AtMost,
        };
        let sides =
            [&self.column, &self.text].map(|name| Syntax { at: AS_A_WHOLE, node: Node::Name(name.clone()) });
        Ok(Syntax { at: AS_A_WHOLE, node: Node::Compare(comparison, sides.into()) })
    }

    fn error(&self, fault: Fault) -> Error {
        fault.error(self, &self.text)
    }
}

impl Fault {
    /// In the `text` that has this `place` in the plan.
    fn error(self, place: impl fmt::Display, text: &str) -> Error {
        let Self { at, problem } = self;
        let quoted = || String::from_iter(text.chars().skip(at - 1).take(QUOTED));
        let within = match (at != AS_A_WHOLE).then(quoted) {
            None => String::new(),
            Some(rest) if rest.is_empty() => format!(", at its end (character {at})"),
            Some(rest) => format!(", at character {at} ({rest:?})"),
        };
        Error::Unusable(format!("{place}{within}: {problem}"))
    }
}

/// Its place in the plan.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, column, text } = self;
        match kind {
            RuleKind::Applies => write!(f, "{column:?} under [applies]"),
            RuleKind::Derived => write!(f, "{column:?} under [derived]"),
            RuleKind::AtLeast => write!(f, "{column:?} under [bounds] (at least {text:?})"),
            RuleKind::AtMost => write!(f, "{column:?} under [bounds] (at most {text:?})"),
        }
    }
}
