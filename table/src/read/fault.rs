//! Why a record cannot be read, and how to tell the user where it is.

use std::fmt::Display;

use htree_support::mistake;

use super::cell::TableIndex;

/// The longest cell, in bytes. A quote that is never closed runs into this too.
pub(super) const MAX_CELL: usize = 1 << 20;
/// The longest record, in bytes.
pub(super) const MAX_RECORD: usize = 16 << 20;
/// The most cells in a record.
pub(super) const MAX_CELLS: usize = 20_000;

pub(super) enum RecordFault {
    /// The file as a whole cannot be read, and the error says why.
    Unreadable(anyhow::Error),
    Quote(TableIndex),
    NotUtf8(TableIndex),
    LongCell(TableIndex),
    LongRecord,
}

/// A cell's place, for the start of a message.
pub(super) fn place(
    source: impl Display + Copy,
    headings: &[String],
    line: u64,
    column: TableIndex,
) -> String {
    let name = headings.get(column.0).map_or(String::new(), |name| format!(" ({:?})", name.trim()));
    format!("{source}, line {line}, column {column}{name}")
}

impl RecordFault {
    /// The error for a fault on this `line` of the table that messages call `source`.
    pub(super) fn explain(
        self,
        source: impl Display + Copy,
        headings: &[String],
        line: u64,
    ) -> anyhow::Error {
        let place = |column| place(source, headings, line, column);
        match self {
            Self::Unreadable(error) => error,
            Self::Quote(column) => mistake!(
                "{}: a quote opens this cell but does not close it; close it, and double any quote inside",
                place(column)
            ),
            Self::NotUtf8(column) => mistake!(
                "{}: the text is not UTF-8; save the file as UTF-8, or name its encoding with --encoding",
                place(column)
            ),
            Self::LongCell(column) => {
                mistake!("{}: the cell is longer than {MAX_CELL} bytes; shorten or remove it", place(column))
            }
            Self::LongRecord => mistake!(
                "{source}, line {line}: the row has more than {MAX_CELLS} cells or {MAX_RECORD} bytes; export fewer columns"
            ),
        }
    }
}
