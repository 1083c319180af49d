//! Where the cells of a completed table go.

use anyhow::Result;

use crate::infer::TableColumn;
use crate::read::Cell;

/// A text, and who wrote it. Only what the user wrote into a CSV file is known to be safe in one.
#[derive(Clone, Copy)]
pub(super) enum Text<'a> {
    FromTable(&'a str),
    FromModel(&'a str),
}

/// One cell of the completed table. It has no `Debug`, so that no value can reach a log.
#[derive(Clone, Copy)]
pub(super) enum CompletedCell<'a> {
    /// A value that does not apply or was not imputed, or the spread of one that was recorded.
    Empty,
    /// One of the table's cells, which is kept.
    Recorded { column: &'a TableColumn, cell: Cell<'a> },
    /// An imputed number or its spread. `unit` is what stands before and after the column's numbers.
    Number { value: f64, decimals: usize, unit: [&'a str; 2] },
    /// An imputed category, or a text that is repeated from the patient's other rows.
    Text(Text<'a>),
    /// The number of a draw, a row or a subgroup.
    Index(usize),
    /// Whether a value was imputed.
    ImputedFlag(bool),
}

/// Takes a completed table, row by row. Runs of rows are made side by side, and appended in order.
pub(super) trait Sink: Send + Sync {
    /// A run of rows.
    type Part: Send;

    fn new_part(&self) -> Self::Part;

    /// Takes the next cell of the current row.
    fn push(&self, part: &mut Self::Part, cell: CompletedCell) -> Result<()>;

    fn end_row(&self, part: &mut Self::Part) -> Result<()>;

    fn append(&mut self, part: Self::Part) -> Result<()>;
}
