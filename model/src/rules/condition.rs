//! A condition on a row that belongs to no rule, such as a regression's `where`.

use super::expression::{CellValue, Expression};
use super::fault::{AS_A_WHOLE, Fault};
use super::parser::{SyntaxTree, written_label, written_name};
use super::resolver::Resolver;
use crate::data::{ColumnIndex, PerColumn, Schema};
use crate::error::Error;

/// A compiled condition, and the columns that it reads.
#[derive(Clone)]
pub(crate) struct Condition {
    /// The expression's column indices count among `columns`, and not among the schema's.
    expression: Expression,
    pub(crate) columns: Vec<ColumnIndex>,
}

impl Condition {
    /// Checks that `text` is an expression at all. An error begins with its `place` in the plan.
    pub(crate) fn check(text: &str, place: &str) -> Result<(), Error> {
        SyntaxTree::parse(text).map(drop).map_err(|fault| fault.error(place, text))
    }

    /// Compiles `text` against the columns of `schema`. An error begins with its `place` in the plan.
    pub(crate) fn new(text: &str, place: &str, schema: &Schema) -> Result<Self, Error> {
        let compile = || {
            let (syntax, mut names) = (SyntaxTree::parse(text)?, Vec::new());
            let resolver = Resolver::new(&schema.columns);
            resolver.condition(&syntax)?;
            syntax.names(&mut names);
            let mut columns =
                names.iter().map(|name| resolver.find(AS_A_WHOLE, name)).collect::<Result<Vec<_>, _>>()?;
            columns.sort_unstable();
            columns.dedup();
            let used = columns.iter().map(|&column| schema.columns[column].clone()).collect();
            Ok(Self { expression: Resolver::new(&used).condition(&syntax)?, columns })
        };
        compile().map_err(|fault: Fault| fault.error(place, text))
    }

    /// The text of the condition that the column `name` holds the category `label`.
    pub(crate) fn spelled(name: &str, label: &str) -> String {
        format!("{} == {}", written_name(name), written_label(label))
    }

    /// Whether the condition holds, given a cell for each of its columns; `None` if that depends on a missing
    /// one.
    pub(crate) fn holds(&self, cells: impl Iterator<Item = f32>) -> Option<bool> {
        let value = |cell: f32| if cell.is_nan() { CellValue::Open } else { CellValue::Is(cell.into()) };
        match self.expression.value(&PerColumn::from_iter(cells.map(value))) {
            CellValue::Open => None,
            value => Some(value == CellValue::Is(1.0)),
        }
    }
}
