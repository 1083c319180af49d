//! Passes over a table's rows, a batch at a time, whatever its format.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_support::mistake;

use super::cell::{Cell, Cells, CheckedCells, TableIndex};
use super::conventions::Conventions;
use super::fault::{self, RecordFault};
use super::format::{Format, Outline, Records};
use super::series::SeriesType;
use super::table_file::TableFile;

/// What messages call a table in memory.
const IN_MEMORY: &str = "the data frame";
const BATCH_BYTES: usize = 1 << 20;
const BATCH_CELLS: usize = 1 << 18;

/// The rows that a lenient pass left out, each as its line and the column at which it breaks.
pub(crate) type BrokenRows = Vec<(u64, TableIndex)>;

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
    is_lenient: bool,
    conventions: Conventions,
}

impl Reader {
    pub(super) fn new(input: &TableFile, format: impl Format + 'static) -> Self {
        let TableFile { path, is_lenient, conventions, .. } = input;
        Self {
            path: Some(path.clone()),
            name: path.display().to_string(),
            format: Box::new(format),
            is_lenient: *is_lenient,
            conventions: *conventions,
        }
    }

    pub(super) fn in_memory(format: impl Format + 'static, conventions: Conventions) -> Self {
        Self {
            path: None,
            name: IN_MEMORY.to_owned(),
            format: Box::new(format),
            is_lenient: false,
            conventions,
        }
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

    pub(crate) fn is_lenient(&self) -> bool {
        self.is_lenient
    }

    /// Has the columns that are wanted as numbers give their values, even where each has a value label.
    pub(crate) fn prefer_values(&mut self, is_wanted: impl Fn(TableIndex) -> bool) {
        let all = (0..self.headings().len()).map(TableIndex);
        let labelled =
            all.filter(|&column| is_wanted(column) && !self.outline().labels_of(column).is_empty()).collect();
        self.format.ignore_labels_in(labelled);
    }

    pub(crate) fn conventions(&self) -> Conventions {
        self.conventions
    }

    pub(crate) fn changed_meanwhile(&self) -> anyhow::Error {
        mistake!("{} changed while it was read; run this again", self.name())
    }

    /// Calls `visit` with every batch in turn, while the next is being read. No batch is empty.
    pub(crate) fn scan(&self, visit: impl FnMut(&Batch) -> Result<()> + Send) -> Result<()> {
        self.scan_for_broken_rows(visit).map(drop)
    }

    /// Makes a [`Reader::scan`], and gives the rows that it left out. Only a lenient reader leaves out any.
    pub(crate) fn scan_for_broken_rows(
        &self,
        mut visit: impl FnMut(&Batch) -> Result<()> + Send,
    ) -> Result<BrokenRows> {
        let (mut records, mut broken) = (self.format.records()?, BrokenRows::new());
        let mut batch = self.next_batch(&mut *records, &mut broken)?;
        while !batch.lines.is_empty() {
            let (done, next) = rayon::join(|| visit(&batch), || self.next_batch(&mut *records, &mut broken));
            done?;
            batch = next?;
        }
        Ok(broken)
    }

    /// Reads a batch. A file's blank rows are dropped, and so are empty cells beyond the last column.
    fn next_batch(&self, records: &mut dyn Records, broken: &mut BrokenRows) -> Result<Batch> {
        let (width, header_line) = (self.headings().len(), self.outline().form.header_line);
        let (end_of_header, mut empty_rows, mut trailing) = (self.outline().end_of_header(), 0, 0);
        let explain = |fault: RecordFault, line| fault.explain(self.name(), self.headings(), line);
        let drops_blanks = !self.format.keeps_blank_records();
        let (mut cells, mut lines) = (Cells::default(), Vec::new());
        while cells.text.len() < BATCH_BYTES && cells.len() < BATCH_CELLS {
            let (line, first) = (records.line(), cells.len());
            match records.next(&mut cells) {
                Ok(true) => {}
                Ok(false) => break,
                Err(fault @ (RecordFault::Quote(column) | RecordFault::LongCell(column)))
                    if self.is_lenient =>
                {
                    if !records.skip_line().map_err(|fault| explain(fault, line))? {
                        return Err(explain(fault, line));
                    }
                    broken.push((line, column));
                    cells.truncate(first);
                    continue;
                }
                Err(fault) => return Err(explain(fault, line)),
            }
            let count = cells.len() - first;
            if line <= end_of_header || (drops_blanks && cells.is_blank_from(first)) {
                trailing += u64::from(line > end_of_header);
                cells.truncate(first);
                continue;
            }
            if count < width || !cells.is_blank_from(first + width) {
                let column = TableIndex(count.min(width));
                if self.is_lenient {
                    broken.push((line, column));
                    cells.truncate(first);
                    continue;
                }
                let place = self.place(line, column);
                let or_delete = if count == 1 {
                    ", or delete it if it is a rule or a footer such as \"(200 rows)\""
                } else {
                    ""
                };
                return Err(mistake!(
                    "{place}: the row has {count} cells, but the header on line {header_line} has {width}; mend the row, and put quotes around any cell that holds the separator{or_delete}"
                ));
            }
            cells.truncate(first + width);
            lines.push(line);
            empty_rows += std::mem::take(&mut trailing);
        }
        let cells = if self.is_lenient { cells.into_utf8() } else { cells };
        let damaged = |cell| explain(RecordFault::NotUtf8(TableIndex(cell % width)), lines[cell / width]);
        Ok(Batch { cells: cells.check().map_err(damaged)?, width, lines, empty_rows })
    }
}
