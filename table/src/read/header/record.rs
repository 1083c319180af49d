//! One of a file's first records, as text.

use crate::read::number::is_number;

/// A record that is not blank.
pub(crate) struct Record {
    pub(crate) line: u64,
    pub(crate) cells: Vec<String>,
}

/// Whether a line that has this `start` may be a comment. `#12` is a patient's number.
pub(crate) fn is_comment(start: &[u8]) -> bool {
    matches!(start, [b'#', rest @ ..] if !rest.first().is_some_and(u8::is_ascii_digit))
}

impl Record {
    pub(super) fn is_comment(&self) -> bool {
        self.cells.first().is_some_and(|cell| is_comment(cell.as_bytes()))
    }

    pub(super) fn is_mostly_numbers(&self) -> bool {
        2 * self.filled().filter(|cell| is_number(cell)).count() > self.filled().count()
    }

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
