//! Cells, and the buffer that a format reads them into. Neither has `Debug`, so that no value can reach a log.

use std::fmt;

use super::number::{DecimalMark, is_in_range};

/// A column's place in the table. It is shown counted from 1.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TableIndex(pub(crate) usize);

impl fmt::Display for TableIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0 + 1).fmt(f)
    }
}

/// What the file says that a cell holds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CellType {
    /// Text. An empty cell has this type too, and so has every cell of a format without types.
    Text,
    /// A number, whose text has a decimal point.
    Number(f64),
    /// A date, a time of day, or both, written year first.
    Time,
    /// `TRUE` or `FALSE`.
    Boolean,
    /// A spreadsheet's error, written `#N/A`.
    Error,
    /// A formula whose value was not stored. It has no text.
    Uncalculated,
}

/// One cell of a table.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    /// A cell of any type has a text, by which categories and spellings of "missing" are matched.
    pub(crate) text: &'a str,
    pub(crate) r#type: CellType,
}

impl<'a> Cell<'a> {
    pub(crate) fn of_text(text: &'a str) -> Self {
        Self { text, r#type: CellType::Text }
    }

    #[inline]
    pub(crate) fn trim(self) -> Self {
        Self { text: self.text.trim(), ..self }
    }

    /// Whether bytes of its text could not be decoded.
    pub(crate) fn is_garbled(self) -> bool {
        self.text.contains(char::REPLACEMENT_CHARACTER)
    }

    /// The value of a trimmed cell under `mark`, or else under the other mark.
    pub(crate) fn number_preferring(self, mark: DecimalMark) -> Option<f64> {
        [mark, DecimalMark::Point, DecimalMark::Comma].into_iter().find_map(|mark| self.number(mark))
    }

    /// The value of a trimmed cell, in a column whose texts are written with `mark`.
    #[inline]
    pub(crate) fn number(self, mark: DecimalMark) -> Option<f64> {
        match self.r#type {
            CellType::Number(value) => is_in_range(value).then_some(value),
            CellType::Text => mark.parse(self.text),
            CellType::Time | CellType::Boolean | CellType::Error | CellType::Uncalculated => None,
        }
    }
}

/// Cells one after another. Their text is checked to be UTF-8 later, a batch at a time.
#[derive(Default)]
pub(super) struct Cells {
    pub(super) text: Vec<u8>,
    /// Where each cell's text ends.
    pub(super) ends: Vec<u32>,
    /// Cells beyond the last of these are text, so a format without types pays nothing for them.
    types: Vec<CellType>,
}

impl Cells {
    pub(super) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn push(&mut self, text: &[u8], r#type: CellType) {
        if r#type != CellType::Text {
            self.types.resize(self.len(), CellType::Text);
            self.types.push(r#type);
        }
        self.text.extend_from_slice(text);
        self.ends.push(self.text.len() as u32);
    }

    /// Adds empty cells until there are so many `cells`.
    pub(super) fn pad(&mut self, cells: usize) {
        self.ends.resize(cells.max(self.len()), self.text.len() as u32);
    }

    pub(super) fn truncate(&mut self, cells: usize) {
        self.text.truncate(self.start(cells));
        self.ends.truncate(cells);
        self.types.truncate(cells);
    }

    fn start(&self, cell: usize) -> usize {
        cell.checked_sub(1).map_or(0, |before| self.ends[before] as usize)
    }

    pub(super) fn bytes(&self, cell: usize) -> &[u8] {
        &self.text[self.start(cell)..self.ends[cell] as usize]
    }

    pub(super) fn r#type(&self, cell: usize) -> CellType {
        self.types.get(cell).copied().unwrap_or(CellType::Text)
    }

    /// Whether `cell` and all after it hold spaces at most.
    pub(super) fn is_blank_from(&self, cell: usize) -> bool {
        self.text[self.start(cell)..].trim_ascii().is_empty()
    }

    /// The cells, with the replacement character for all that is not UTF-8.
    pub(super) fn into_utf8(self) -> Self {
        if self.text.is_ascii() {
            return self;
        }
        let mut cells = Self::default();
        for cell in 0..self.len() {
            cells.push(String::from_utf8_lossy(self.bytes(cell)).as_bytes(), self.r#type(cell));
        }
        cells
    }

    /// Fails with the cell in which the text stops being UTF-8.
    pub(super) fn check(self) -> Result<CheckedCells, usize> {
        let Self { text, ends, types } = self;
        let cell_at = |byte: usize| ends.partition_point(|&end| end as usize <= byte).min(ends.len() - 1);
        let text = String::from_utf8(text).map_err(|error| cell_at(error.utf8_error().valid_up_to()))?;
        match ends.iter().find(|&&end| !text.is_char_boundary(end as usize)) {
            Some(&end) => Err(cell_at(end as usize)),
            None => Ok(CheckedCells { text, ends, types }),
        }
    }
}

/// [`Cells`] that are all UTF-8.
pub(super) struct CheckedCells {
    text: String,
    ends: Vec<u32>,
    types: Vec<CellType>,
}

impl CheckedCells {
    #[inline]
    pub(super) fn get(&self, cell: usize) -> Cell<'_> {
        let start = cell.checked_sub(1).map_or(0, |before| self.ends[before] as usize);
        Cell {
            text: &self.text[start..self.ends[cell] as usize],
            r#type: self.types.get(cell).copied().unwrap_or(CellType::Text),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn types_stay_with_their_cells_through_padding_and_truncation() {
        let mut cells = Cells::default();
        cells.push(b"TRUE", CellType::Boolean);
        cells.truncate(0);
        cells.push(b"a", CellType::Text);
        cells.pad(2);
        cells.push(b"1.5", CellType::Number(1.5));
        cells.push(b"b", CellType::Text);
        let cells = cells.check().unwrap();
        let found = [0, 1, 2, 3].map(|cell| (cells.get(cell).text, cells.get(cell).r#type));
        assert!(
            found
                == [
                    ("a", CellType::Text),
                    ("", CellType::Text),
                    ("1.5", CellType::Number(1.5)),
                    ("b", CellType::Text)
                ]
        );
    }
}
