//! What a file format provides.

use anyhow::Result;

use super::cell::Cells;
use super::fault::Fault;

/// An open file of some format.
pub(super) trait Format: Send + Sync {
    fn form(&self) -> Form;

    /// The columns' names, as the file writes them.
    fn headings(&self) -> &[String];

    /// What the file hides from its user, and so is in no record.
    fn hidden(&self) -> Hidden {
        Hidden::default()
    }

    /// Begins a pass. Blank records, and those up to the header's line, may be among its records.
    fn records(&self) -> Result<Box<dyn Records + '_>>;
}

/// One pass over a file's records.
pub(super) trait Records: Send {
    /// The line on which the next record starts, counted from 1.
    fn line(&self) -> u64;

    /// Appends the next record's cells. Returns `false` at the end.
    fn next(&mut self, cells: &mut Cells) -> Result<bool, Fault>;
}

/// Hidden rows and columns that hold something.
#[derive(Default)]
pub(crate) struct Hidden {
    pub(crate) rows: usize,
    /// Each one's heading, which may be empty.
    pub(crate) columns: Vec<String>,
}

/// How a file is read.
#[derive(serde::Serialize)]
pub(crate) struct Form {
    pub(crate) encoding: &'static str,
    /// The file does not say which legacy code page it is in.
    #[serde(skip)]
    pub(crate) is_encoding_guessed: bool,
    pub(crate) separator: char,
    pub(crate) header_line: u64,
    pub(crate) sheet: Option<String>,
}

impl Form {
    /// Of a format that is not delimited text, and so leaves neither encoding nor separator open.
    pub(super) fn structured(header_line: u64, sheet: Option<String>) -> Self {
        Self { encoding: "UTF-8", is_encoding_guessed: false, separator: ',', header_line, sheet }
    }
}

/// The further lines that a record takes up because a cell holds `text`.
pub(super) fn line_breaks(text: &[u8]) -> u64 {
    (0..text.len())
        .filter(|&at| text[at] == b'\n' || (text[at] == b'\r' && text.get(at + 1) != Some(&b'\n')))
        .count() as u64
}
