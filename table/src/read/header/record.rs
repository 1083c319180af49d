//! One of a file's first records, as text.

use crate::read::number::is_number;

/// A record that is not blank.
pub(crate) struct Record {
    pub(crate) line: u64,
    pub(crate) cells: Vec<String>,
}

impl Record {
    pub(super) fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| cell.trim()).filter(|cell| !cell.is_empty())
    }

    /// The number of cells, less the empty ones at the end.
    pub(crate) fn extent(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1)
    }

    pub(crate) fn is_text(&self) -> bool {
        !self.filled().any(is_number)
    }
}
