//! A rule as a plan states it and a schema stores it. The `rules` folder gives it its meaning.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What a [`Rule`] says of its column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RuleKind {
    /// The column has a value only where the condition holds.
    Applies,
    /// The column equals the formula.
    Derived,
    /// The column is no less than the one that is named.
    AtLeast,
    /// The column is no greater than the one that is named.
    AtMost,
}

/// One line of the plan's `[applies]` or `[derived]`, or one side of a line of its `[bounds]`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// What the rule says of its column.
    pub kind: RuleKind,
    /// The name of the column that it governs.
    pub column: String,
    /// The expression; for a bound, the other column's name.
    pub text: String,
}

impl Rule {
    /// Makes a rule, which is checked only when it is given to a [`Schema`](super::Schema).
    pub fn new(kind: RuleKind, column: impl Into<String>, text: impl Into<String>) -> Self {
        Self { kind, column: column.into(), text: text.into() }
    }
}

/// Writes the rule's place in the plan.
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
