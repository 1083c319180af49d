//! A condition on a row, apart from any rule.

use super::expression::{Expression, Value};
use super::resolve::Resolver;
use super::syntax::{Syntax, written_label, written_name};
use super::tokens::{AS_A_WHOLE, Fault};
use crate::data::{ColumnIndex, PerColumn, Schema};
use crate::error::Error;

#[derive(Clone)]
pub(crate) struct Condition {
    /// Over `columns` alone.
    expression: Expression,
    pub(crate) columns: Vec<ColumnIndex>,
}

impl Condition {
    /// Whether `text` is an expression at all. An error begins with its `place` in the plan.
    pub(crate) fn check(text: &str, place: &str) -> Result<(), Error> {
        Syntax::parse(text).map(drop).map_err(|fault| fault.error(place, text))
    }

    pub(crate) fn new(text: &str, place: &str, schema: &Schema) -> Result<Self, Error> {
        let compile = || {
            let (syntax, mut names) = (Syntax::parse(text)?, Vec::new());
            let all = Resolver::new(&schema.columns);
            all.condition(&syntax)?;
            syntax.names(&mut names);
            let mut columns =
                names.iter().map(|name| all.find(AS_A_WHOLE, name)).collect::<Result<Vec<_>, _>>()?;
            columns.sort_unstable();
            columns.dedup();
            let own = columns.iter().map(|&column| schema.columns[column].clone()).collect();
            Ok(Self { expression: Resolver::new(&own).condition(&syntax)?, columns })
        };
        compile().map_err(|fault: Fault| fault.error(place, text))
    }

    /// The text of the condition that a column holds a label.
    pub(crate) fn spelled(name: &str, label: &str) -> String {
        format!("{} == {}", written_name(name), written_label(label))
    }

    /// Given a cell for each of its columns; `None` if it depends on one that is NaN.
    pub(crate) fn holds(&self, cells: impl Iterator<Item = f32>) -> Option<bool> {
        let value = |cell: f32| if cell.is_nan() { Value::Open } else { Value::Is(cell.into()) };
        match self.expression.value(&PerColumn::from_iter(cells.map(value))) {
            Value::Open => None,
            value => Some(value == Value::Is(1.0)),
        }
    }
}
