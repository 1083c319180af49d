//! Why a record cannot be read, and how to tell the user where it is.

use std::path::Path;

use htree_support::mistake;

use super::cell::FileIndex;

/// The longest cell, in bytes. A quote that is never closed runs into this too.
pub(super) const MAX_CELL: usize = 1 << 20;
/// The longest record, in bytes.
pub(super) const MAX_RECORD: usize = 16 << 20;
/// The most cells in a record.
pub(super) const MAX_CELLS: usize = 20_000;

pub(super) enum Fault {
    /// Of the file as a whole, and explained already.
    Unreadable(anyhow::Error),
    Quote(FileIndex),
    NotUtf8(FileIndex),
    LongCell(FileIndex),
    LongRecord,
}

/// A cell's place, for the start of a message.
pub(super) fn place(path: &Path, headings: &[String], line: u64, column: FileIndex) -> String {
    let name = headings.get(column.0).map_or(String::new(), |name| format!(" ({:?})", name.trim()));
    format!("{}, line {line}, column {column}{name}", path.display())
}

impl Fault {
    pub(super) fn explain(self, path: &Path, headings: &[String], line: u64) -> anyhow::Error {
        let place = |column| place(path, headings, line, column);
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
                "{}, line {line}: the row has more than {MAX_CELLS} cells or {MAX_RECORD} bytes; export fewer columns",
                path.display()
            ),
        }
    }
}
