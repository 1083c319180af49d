//! From the values that a decoder pushes to records of cells.

use std::collections::HashMap;

use anyhow::Result;

use crate::read::cell::{CellType, Cells};
use crate::read::clock::Clock;
use crate::read::datum::Datum;
use crate::read::format::{FileForm, Outline, Recipient};
use crate::read::table_file::TableFile;

/// A column, as the file describes it.
#[derive(Default)]
pub(super) struct Variable {
    pub(super) name: String,
    /// Value labels, by the text of their value.
    pub(super) labels: HashMap<String, String>,
    pub(super) clock: Option<Clock>,
}

impl Variable {
    fn labels_by_code(&self) -> Vec<String> {
        let size = |code: &str| code.parse().unwrap_or(f64::INFINITY);
        let mut coded = Vec::from_iter(&self.labels);
        coded.sort_by(|(left, _), (right, _)| size(left).total_cmp(&size(right)).then(left.cmp(right)));
        coded.into_iter().map(|(_, label)| label.clone()).collect()
    }
}

/// Takes a decoder's values, row by row.
pub(super) struct Collector<'a> {
    format: &'static str,
    recipient: &'a mut dyn Recipient,
    variables: Vec<Variable>,
    /// Whether each variable's labels cover all its values. Otherwise they only remark on a few, as on 999 among
    /// ages, and the values are used. It is empty before the first pass.
    is_labelled: Vec<bool>,
    /// Whether this pass only finds out which variables are labelled throughout.
    is_surveying: bool,
    is_cellwise: bool,
    cells: Cells,
    text: String,
    line: u64,
}

/// Hands the file's records to the `recipient`. `read` makes one pass over the file.
pub(super) fn collect(
    input: &TableFile,
    format: &'static str,
    read: fn(&TableFile, &mut Collector) -> Result<()>,
    recipient: &mut dyn Recipient,
) -> Result<()> {
    let (variables, is_labelled, cells, text) = Default::default();
    let mut collector = Collector {
        format,
        recipient,
        variables,
        is_labelled,
        is_surveying: false,
        is_cellwise: input.is_cellwise,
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
        let is_first = self.is_labelled.is_empty();
        if is_first {
            self.is_labelled = variables.iter().map(|variable| !variable.labels.is_empty()).collect();
            let headings = variables.iter().map(|variable| variable.name.clone()).collect();
            let outline = Outline {
                value_labels: variables.iter().map(Variable::labels_by_code).collect(),
                ..Outline::new(FileForm::structured(self.format, 1, None), headings)
            };
            self.recipient.begin(&outline, rows)?;
        }
        anyhow::ensure!(variables.len() == self.is_labelled.len(), "it has changed");
        self.is_surveying = is_first && !self.is_cellwise && self.is_labelled.contains(&true);
        // Rows are numbered as the lines of the same table in CSV.
        (self.variables, self.line) = (variables, 2);
        Ok(())
    }

    /// Takes the next value of the current row.
    pub(super) fn push(&mut self, value: Datum) -> Result<()> {
        let column = self.cells.len();
        self.text.clear();
        let r#type = value.write(&mut self.text)?;
        let Variable { labels, clock, .. } = &self.variables[column];
        let label = labels.get(&self.text).filter(|label| !label.trim().is_empty());
        self.is_labelled[column] &= label.is_some() || self.text.is_empty();
        let time = if let (Some(clock), CellType::Number(count)) = (clock, r#type) {
            clock.text(count)
        } else {
            None
        };
        match (label.filter(|_| self.is_cellwise || self.is_labelled[column]), time) {
            (Some(label), _) if self.is_cellwise => self.cells.push(label.as_bytes(), r#type),
            (Some(label), _) => self.cells.push(label.as_bytes(), CellType::Text),
            (None, Some(time)) => self.cells.push(time.as_bytes(), CellType::Time),
            (None, None) => self.cells.push(self.text.as_bytes(), r#type),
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
}
