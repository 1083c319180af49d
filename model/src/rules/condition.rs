//! Expressions on a row that belong to no rule, such as a regression's `where` or its term `log(crp)`.

use super::expression::{CellValue, Expression};
use super::fault::{AS_A_WHOLE, Fault};
use super::parser::{SyntaxTree, written_label, written_name};
use super::resolver::Resolver;
use crate::data::{ColumnIndex, PerColumn, Schema};
use crate::error::Error;

/// A compiled expression that gives a number, and the columns that it reads.
#[derive(Clone)]
pub(crate) struct Calculation {
    /// The expression's column indices count among `columns`, and not among the schema's.
    expression: Expression,
    pub(crate) columns: Vec<ColumnIndex>,
}

/// A compiled expression that holds of a row, or does not.
#[derive(Clone)]
pub(crate) struct Condition(Calculation);

impl Calculation {
    fn compile(
        (text, place): (&str, &str),
        schema: &Schema,
        resolve: impl Fn(&Resolver, &SyntaxTree) -> Result<Expression, Fault>,
    ) -> Result<Self, Error> {
        let compile = || {
            let (syntax, mut names) = (SyntaxTree::parse(text)?, Vec::new());
            let resolver = Resolver::new(&schema.columns);
            resolve(&resolver, &syntax)?;
            syntax.names(&mut names);
            let mut columns =
                names.iter().map(|name| resolver.find(AS_A_WHOLE, name)).collect::<Result<Vec<_>, _>>()?;
            columns.sort_unstable();
            columns.dedup();
            let used = columns.iter().map(|&column| schema.columns[column].clone()).collect();
            Ok(Self { expression: resolve(&Resolver::new(&used), &syntax)?, columns })
        };
        compile().map_err(|fault: Fault| fault.error(place, text))
    }

    /// Compiles `text` against the columns of `schema`. An error begins with its `place` in the plan.
    pub(crate) fn new(text: &str, place: &str, schema: &Schema) -> Result<Self, Error> {
        Self::compile((text, place), schema, |resolver, syntax| resolver.number(syntax))
    }

    /// The calculation that reads the column `name` as a number.
    pub(crate) fn of_column(name: &str, place: &str, schema: &Schema) -> Result<Self, Error> {
        Self::new(&written_name(name), place, schema)
    }

    /// The names of the columns in a `text`. There are none if it is no expression.
    pub(crate) fn names_in(text: &str) -> Vec<String> {
        let (syntax, mut names) = (SyntaxTree::parse(text), Vec::new());
        syntax.iter().for_each(|syntax| syntax.names(&mut names));
        names.into_iter().map(String::from).collect()
    }

    /// Whether it is a column of numbers as it stands.
    pub(crate) fn is_a_column(&self) -> bool {
        matches!(self.expression, Expression::Column(_))
    }

    fn result(&self, cells: impl Iterator<Item = f32>) -> CellValue {
        let value = |cell: f32| if cell.is_nan() { CellValue::Open } else { CellValue::Is(cell.into()) };
        self.expression.value(&PerColumn::from_iter(cells.map(value)))
    }

    /// Its value, given a cell for each of its columns. It is NaN if that depends on a missing one, or is not defined.
    pub(crate) fn value(&self, mut cells: impl Iterator<Item = f32>) -> f64 {
        if self.is_a_column() {
            return cells.next().map_or(f64::NAN, f64::from);
        }
        if let CellValue::Is(number) = self.result(cells) { number } else { f64::NAN }
    }
}

impl Condition {
    /// Checks that `text` is an expression at all. An error begins with its `place` in the plan.
    pub(crate) fn check(text: &str, place: &str) -> Result<(), Error> {
        SyntaxTree::parse(text).map(drop).map_err(|fault| fault.error(place, text))
    }

    /// Compiles `text` against the columns of `schema`. An error begins with its `place` in the plan.
    pub(crate) fn new(text: &str, place: &str, schema: &Schema) -> Result<Self, Error> {
        Calculation::compile((text, place), schema, |resolver, syntax| resolver.condition(syntax)).map(Self)
    }

    pub(crate) fn columns(&self) -> &[ColumnIndex] {
        &self.0.columns
    }

    /// The text of the condition that the column `name` holds the category `label`.
    pub(crate) fn spelled(name: &str, label: &str) -> String {
        format!("{} == {}", written_name(name), written_label(label))
    }

    /// Whether the condition holds, given a cell for each of its columns; `None` if that depends on a missing
    /// one.
    pub(crate) fn holds(&self, cells: impl Iterator<Item = f32>) -> Option<bool> {
        match self.0.result(cells) {
            CellValue::Open => None,
            value => Some(value == CellValue::Is(1.0)),
        }
    }
}
