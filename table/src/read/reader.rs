//! Passes over a table's rows, a batch at a time, whatever its format.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_support::mistake;

use super::cell::{Cell, Cells, CheckedCells, TableIndex};
use super::fault::{self, RecordFault};
use super::format::{Format, Outline, Records};
use super::series::SeriesType;

/// What messages call a table in memory.
const IN_MEMORY: &str = "the data frame";
const BATCH_BYTES: usize = 1 << 20;
const BATCH_CELLS: usize = 1 << 18;

/// Rows that all have one cell per column.
pub(crate) struct Batch {
    cells: CheckedCells,
    width: usize,
    /// The line on which each row starts.
    pub(crate) lines: Vec<u64>,
    /// How many empty rows were left out above these.
    pub(crate) empty_rows: u64,
}

impl Batch {
    #[inline]
    pub(crate) fn cell(&self, row: usize, column: TableIndex) -> Cell<'_> {
        self.cells.get(row * self.width + column.0)
    }
}

/// An open table, which can be scanned as often as needed.
pub(crate) struct Reader {
    /// The file, unless the table is in memory.
    path: Option<PathBuf>,
    /// What messages call the table.
    name: String,
    format: Box<dyn Format>,
}

impl Reader {
    pub(super) fn new(path: &Path, format: impl Format + 'static) -> Self {
        Self { path: Some(path.to_owned()), name: path.display().to_string(), format: Box::new(format) }
    }

    pub(super) fn in_memory(format: impl Format + 'static) -> Self {
        Self { path: None, name: IN_MEMORY.to_owned(), format: Box::new(format) }
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// The type that a column is held in, if the table is in memory.
    pub(crate) fn series_type(&self, column: TableIndex) -> Option<SeriesType> {
        self.format.series_type(column)
    }

    pub(crate) fn outline(&self) -> &Outline {
        self.format.outline()
    }

    /// The columns' names, as the file writes them.
    pub(crate) fn headings(&self) -> &[String] {
        &self.outline().headings
    }

    /// A cell's place, for the start of a message.
    pub(crate) fn place(&self, line: u64, column: TableIndex) -> String {
        fault::place(self.name(), self.headings(), line, column)
    }

    /// Calls `visit` with every batch in turn, while the next is being read. No batch is empty.
    pub(crate) fn scan(&self, mut visit: impl FnMut(&Batch) -> Result<()> + Send) -> Result<()> {
        let mut records = self.format.records()?;
        let mut batch = self.next_batch(&mut *records)?;
        while !batch.lines.is_empty() {
            let (done, next) = rayon::join(|| visit(&batch), || self.next_batch(&mut *records));
            done?;
            batch = next?;
        }
        Ok(())
    }

    /// Reads a batch. A file's blank rows are dropped, and so are empty cells beyond the last column.
    fn next_batch(&self, records: &mut dyn Records) -> Result<Batch> {
        let (width, header_line) = (self.headings().len(), self.outline().form.header_line);
        let (end_of_header, mut empty_rows, mut trailing) = (self.outline().end_of_header(), 0, 0);
        let explain = |fault: RecordFault, line| fault.explain(self.name(), self.headings(), line);
        let drops_blanks = !self.format.keeps_blank_records();
        let (mut cells, mut lines) = (Cells::default(), Vec::new());
        while cells.text.len() < BATCH_BYTES && cells.len() < BATCH_CELLS {
            let (line, first) = (records.line(), cells.len());
            if !records.next(&mut cells).map_err(|fault| explain(fault, line))? {
                break;
            }
            let count = cells.len() - first;
            if line <= end_of_header || (drops_blanks && cells.is_blank_from(first)) {
                trailing += u64::from(line > end_of_header);
                cells.truncate(first);
                continue;
            }
            if count < width || !cells.is_blank_from(first + width) {
                let place = self.place(line, TableIndex(count.min(width)));
                return Err(mistake!(
                    "{place}: the row has {count} cells, but the header on line {header_line} has {width}; mend the row, and put quotes around any cell that holds the separator"
                ));
            }
            cells.truncate(first + width);
            lines.push(line);
            empty_rows += std::mem::take(&mut trailing);
        }
        let damaged = |cell| explain(RecordFault::NotUtf8(TableIndex(cell % width)), lines[cell / width]);
        Ok(Batch { cells: cells.check().map_err(damaged)?, width, lines, empty_rows })
    }
}
