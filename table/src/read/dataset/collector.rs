//! From the values that a decoder pushes to records of cells.

use anyhow::Result;

use super::value_labels::ValueLabels;
use crate::read::cell::{CellType, Cells};
use crate::read::clock::Clock;
use crate::read::datum::Datum;
use crate::read::format::{FileForm, Outline, Recipient};
use crate::read::table_file::TableFile;

/// A column, as the file describes it.
#[derive(Default)]
pub(super) struct Variable {
    pub(super) name: String,
    pub(super) labels: ValueLabels,
    pub(super) clock: Option<Clock>,
}

/// Takes a decoder's values, row by row.
pub(super) struct Collector<'a> {
    input: &'a TableFile,
    format: &'static str,
    /// The columns whose value labels are ignored.
    unlabelled: &'a [usize],
    recipient: &'a mut dyn Recipient,
    /// It is empty before the first pass.
    variables: Vec<Variable>,
    /// Whether each variable is read by its labels.
    is_labelled: Vec<bool>,
    /// Whether this pass only finds out how the labels are used.
    is_surveying: bool,
    cells: Cells,
    text: String,
    line: u64,
}

/// Hands the file's records to the `recipient`. `read` makes one pass over the file.
pub(super) fn collect(
    (input, unlabelled): (&TableFile, &[usize]),
    format: &'static str,
    read: fn(&TableFile, &mut Collector) -> Result<()>,
    recipient: &mut dyn Recipient,
) -> Result<()> {
    let (variables, is_labelled, cells, text) = Default::default();
    let mut collector = Collector {
        input,
        format,
        unlabelled,
        recipient,
        variables,
        is_labelled,
        is_surveying: false,
        cells,
        text,
        line: 0,
    };
    read(input, &mut collector)?;
    if collector.is_surveying { read(input, &mut collector) } else { Ok(()) }
}

impl Collector<'_> {
    /// Starts a pass. `rows` is how many the file says that it has, or zero.
    pub(super) fn begin(&mut self, variables: Vec<Variable>, rows: u64) -> Result<()> {
        anyhow::ensure!(!variables.is_empty(), "it has no columns");
        self.recipient.admit_size(rows, variables.len())?;
        if self.is_surveying {
            anyhow::ensure!(variables.len() == self.variables.len(), "it has changed");
            self.is_surveying = false;
        } else {
            self.is_surveying =
                !self.input.is_cellwise && variables.iter().any(|variable| !variable.labels.is_empty());
            self.variables = variables;
        }
        // Rows are numbered as the lines of the same table in CSV.
        self.line = 2;
        if self.is_surveying {
            return Ok(());
        }
        let (conventions, labels) =
            (self.input.conventions, || self.variables.iter().map(|variable| &variable.labels));
        self.is_labelled =
            labels().map(|labels| !labels.is_empty() && labels.are_used(conventions)).collect();
        for &column in self.unlabelled {
            self.is_labelled.get_mut(column).into_iter().for_each(|is_labelled| *is_labelled = false);
        }
        let headings = self.variables.iter().map(|variable| variable.name.clone()).collect();
        let outline = Outline {
            value_labels: labels().map(|labels| labels.listed(conventions)).collect(),
            ..Outline::new(FileForm::structured(self.format, 1, None), headings)
        };
        self.recipient.begin(&outline)
    }

    /// Takes the next value of the current row.
    pub(super) fn push(&mut self, value: Datum) -> Result<()> {
        let column = self.cells.len();
        self.text.clear();
        let r#type = value.write(&mut self.text)?;
        if self.is_surveying {
            self.variables[column].labels.note(&self.text);
            self.cells.pad(column + 1);
        } else {
            self.push_cell(column, r#type);
        }
        if self.cells.len() == self.variables.len() {
            if !self.is_surveying {
                self.recipient.record(self.line, &self.cells)?;
            }
            self.cells.truncate(0);
            self.line += 1;
        }
        Ok(())
    }

    /// Adds the cell of the value whose text has just been written.
    fn push_cell(&mut self, column: usize, r#type: CellType) {
        let Variable { labels, clock, .. } = &self.variables[column];
        if self.is_labelled[column]
            && let Some(label) = labels.of(&self.text)
        {
            return self
                .cells
                .push(label.as_bytes(), if self.input.is_cellwise { r#type } else { CellType::Text });
        }
        let time = match (clock, r#type) {
            (Some(clock), CellType::Number(count)) if self.input.keeps_released_texts() => {
                clock.released_text(count)
            }
            (Some(clock), CellType::Number(_)) => {
                infinity(clock, &self.text).or_else(|| clock.text(&self.text))
            }
            _ => None,
        };
        match time {
            Some(time) => self.cells.push(time.as_bytes(), CellType::Time),
            None => self.cells.push(self.text.as_bytes(), r#type),
        }
    }
}

/// The text of a date without an end or a start, which DuckDB and PostgreSQL store as the largest `count` of its type.
fn infinity(clock: &Clock, count: &str) -> Option<String> {
    let size = count.parse::<i64>().ok()?.saturating_abs();
    let is_largest = size == i64::MAX || (size == i64::from(i32::MAX) && clock.text(count).is_none());
    is_largest.then(|| if count.starts_with('-') { "-infinity" } else { "infinity" }.into())
}
