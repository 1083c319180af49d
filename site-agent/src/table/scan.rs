//! One pass over a table's rows, a batch at a time.

use anyhow::Result;
use htree_support::mistake;

use super::dialect::Dialect;
use super::source::Source;
use super::splitter::{Cells, Splitter};

const BATCH_BYTES: usize = 1 << 20;
const BATCH_CELLS: usize = 1 << 18;

/// Rows that all have one cell per column.
pub(crate) struct Batch {
    text: String,
    ends: Vec<u32>,
    width: usize,
    /// The line on which each row starts.
    pub(crate) lines: Vec<u64>,
}

impl Batch {
    #[inline]
    pub(crate) fn cell(&self, row: usize, column: usize) -> &str {
        let at = row * self.width + column;
        &self.text[at.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..self.ends[at] as usize]
    }
}

struct Reader<'a> {
    source: &'a Source,
    header: &'a [String],
    header_line: u64,
    splitter: Splitter,
}

impl Reader<'_> {
    /// Blank rows are dropped, and so are empty cells beyond the last column.
    fn next(&mut self) -> Result<Batch> {
        let (mut cells, mut lines, width) = (Cells::default(), Vec::new(), self.header.len());
        while cells.text.len() < BATCH_BYTES && cells.ends.len() < BATCH_CELLS {
            let (line, first) = (self.splitter.line, cells.ends.len());
            if !self
                .splitter
                .next(&mut cells)
                .map_err(|fault| super::explain_fault(self.source, self.header, line, fault))?
            {
                break;
            }
            let count = cells.ends.len() - first;
            let is_blank_from = |cell: usize| cells.text[cells.start(cell)..].trim_ascii().is_empty();
            if line <= self.header_line || is_blank_from(first) {
                cells.truncate(first);
                continue;
            }
            if count < width || !is_blank_from(first + width) {
                let place = super::place(self.source, self.header, line, count.min(width));
                return Err(mistake!(
                    "{place}: the row has {count} cells, but the header on line {} has {width}; mend the row, and put quotes around any cell that holds the separator",
                    self.header_line
                ));
            }
            cells.truncate(first + width);
            lines.push(line);
        }
        let Cells { text, ends } = cells;
        let damaged = |at: usize| {
            let cell = ends.partition_point(|&end| end as usize <= at).min(ends.len() - 1);
            mistake!(
                "{}: the text is not UTF-8; save the file as UTF-8, or name its encoding with --encoding",
                super::place(self.source, self.header, lines[cell / width], cell % width)
            )
        };
        let text = String::from_utf8(text).map_err(|error| damaged(error.utf8_error().valid_up_to()))?;
        if let Some(&end) = ends.iter().find(|&&end| !text.is_char_boundary(end as usize)) {
            return Err(damaged(end as usize));
        }
        Ok(Batch { text, ends, width, lines })
    }
}

/// Calls `each` with every batch in turn, while the next is being read.
pub(super) fn scan(
    source: &Source,
    dialect: &Dialect,
    mut each: impl FnMut(&Batch) -> Result<()> + Send,
) -> Result<()> {
    let header = &dialect.header.cells[..dialect.header.extent()];
    let mut reader = Reader {
        source,
        header,
        header_line: dialect.header.line,
        splitter: Splitter::new(source.text()?, dialect.separator),
    };
    let mut batch = reader.next()?;
    while !batch.lines.is_empty() {
        let (done, next) = rayon::join(|| each(&batch), || reader.next());
        done?;
        batch = next?;
    }
    Ok(())
}
