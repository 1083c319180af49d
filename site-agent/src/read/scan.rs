//! Passes over a table's rows, a batch at a time, whatever its format.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_support::mistake;

use super::cell::{Cell, Cells, CheckedCells, FileIndex};
use super::fault::{self, Fault};
use super::format::{Format, Outline, Records};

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
    pub(crate) fn cell(&self, row: usize, column: FileIndex) -> Cell<'_> {
        self.cells.get(row * self.width + column.0)
    }
}

/// An open table, which can be scanned as often as needed.
pub(crate) struct Reader {
    path: PathBuf,
    format: Box<dyn Format>,
}

impl Reader {
    pub(super) fn new(path: &Path, format: impl Format + 'static) -> Self {
        Self { path: path.to_owned(), format: Box::new(format) }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn outline(&self) -> &Outline {
        self.format.outline()
    }

    /// The columns' names, as the file writes them.
    pub(crate) fn headings(&self) -> &[String] {
        &self.outline().headings
    }

    /// A cell's place, for the start of a message.
    pub(crate) fn place(&self, line: u64, column: FileIndex) -> String {
        fault::place(&self.path, self.headings(), line, column)
    }

    /// Calls `each` with every batch in turn, while the next is being read. No batch is empty.
    pub(crate) fn scan(&self, mut each: impl FnMut(&Batch) -> Result<()> + Send) -> Result<()> {
        let mut records = self.format.records()?;
        let mut batch = self.next_batch(&mut *records)?;
        while !batch.lines.is_empty() {
            let (done, next) = rayon::join(|| each(&batch), || self.next_batch(&mut *records));
            done?;
            batch = next?;
        }
        Ok(())
    }

    /// Blank rows are dropped, and so are empty cells beyond the last column.
    fn next_batch(&self, records: &mut dyn Records) -> Result<Batch> {
        let (width, header_line) = (self.headings().len(), self.outline().form.header_line);
        let (end_of_header, mut empty_rows, mut trailing) = (self.outline().end_of_header(), 0, 0);
        let explain = |fault: Fault, line| fault.explain(&self.path, self.headings(), line);
        let (mut cells, mut lines) = (Cells::default(), Vec::new());
        while cells.text.len() < BATCH_BYTES && cells.len() < BATCH_CELLS {
            let (line, first) = (records.line(), cells.len());
            if !records.next(&mut cells).map_err(|fault| explain(fault, line))? {
                break;
            }
            let count = cells.len() - first;
            if line <= end_of_header || cells.is_blank_from(first) {
                trailing += u64::from(line > end_of_header);
                cells.truncate(first);
                continue;
            }
            if count < width || !cells.is_blank_from(first + width) {
                let place = self.place(line, FileIndex(count.min(width)));
                return Err(mistake!(
                    "{place}: the row has {count} cells, but the header on line {header_line} has {width}; mend the row, and put quotes around any cell that holds the separator"
                ));
            }
            cells.truncate(first + width);
            lines.push(line);
            empty_rows += std::mem::take(&mut trailing);
        }
        let damaged = |cell| explain(Fault::NotUtf8(FileIndex(cell % width)), lines[cell / width]);
        Ok(Batch { cells: cells.check().map_err(damaged)?, width, lines, empty_rows })
    }
}
