//! What a file format provides.

use std::borrow::Cow;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::cell::{Cells, TableIndex};
use super::fault::RecordFault;
use super::series::SeriesType;

/// The name of the format whose cells are all text.
pub(super) const TEXT: &str = "text";

/// An open file of some format, or a table in memory.
pub(super) trait Format: Send + Sync {
    fn outline(&self) -> &Outline;

    /// Begins a pass. Blank records, and those of the header and above it, may be among its records.
    fn records(&self) -> Result<Box<dyn Records + '_>>;

    /// Whether a blank record is a row whose values are all missing. In a file it is only spacing.
    fn keeps_blank_records(&self) -> bool {
        false
    }

    /// Has the later passes give the values of these `columns`, and not their value labels.
    fn ignore_labels_in(&mut self, _columns: Vec<TableIndex>) {}

    /// The type that a column is held in, if the table is in memory.
    fn series_type(&self, _column: TableIndex) -> Option<SeriesType> {
        None
    }
}

/// One pass over a file's records.
pub(super) trait Records: Send {
    /// The line on which the next record starts, counted from 1.
    fn line(&self) -> u64;

    /// Appends the next record's cells. Returns `false` at the end.
    fn next(&mut self, cells: &mut Cells) -> Result<bool, RecordFault>;

    /// Goes past the line on which a faulty record starts. Returns `false` if the format has no way to.
    fn skip_line(&mut self) -> Result<bool, RecordFault> {
        Ok(false)
    }
}

/// Takes one pass from a format that pushes its records.
pub(super) trait Recipient {
    /// Fails if a table is too large that says that it has so many `rows` and `columns`.
    fn admit_size(&self, rows: u64, columns: usize) -> Result<()>;

    fn begin(&mut self, outline: &Outline) -> Result<()>;

    fn record(&mut self, line: u64, cells: &Cells) -> Result<()>;
}

/// What is known of a table before its rows are read.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub(crate) form: FileForm,
    /// The file does not say which legacy code page it is in.
    pub(crate) is_encoding_guessed: bool,
    /// The columns' names, as the file writes them.
    pub(crate) headings: Vec<String>,
    /// The lines below the header that describe the columns, as a survey's questions do.
    pub(crate) subheadings: Vec<u64>,
    /// What the file hides from its user, and so is in no record.
    pub(crate) hidden: Hidden,
    /// Each column's value labels, in the order of their codes. It is empty if the format has none.
    pub(super) value_labels: Vec<Vec<ValueLabel>>,
}

/// A code and its label.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ValueLabel {
    pub(crate) code: String,
    /// A column that is read by its labels may hold a few codes that have none.
    pub(crate) label: Option<String>,
}

impl Outline {
    pub(super) fn new(form: FileForm, headings: Vec<String>) -> Self {
        Self {
            form,
            is_encoding_guessed: false,
            headings,
            subheadings: Vec::new(),
            hidden: Hidden::default(),
            value_labels: Vec::new(),
        }
    }

    pub(crate) fn labels_of(&self, column: TableIndex) -> &[ValueLabel] {
        self.value_labels.get(column.0).map_or(&[], Vec::as_slice)
    }

    /// The last line that holds no patient.
    pub(super) fn end_of_header(&self) -> u64 {
        self.subheadings.last().copied().unwrap_or(self.form.header_line)
    }
}

/// Hidden rows and columns that hold something.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Hidden {
    pub(crate) rows: usize,
    /// Each hidden column's heading, which may be empty.
    pub(crate) columns: Vec<String>,
}

/// How a file is read.
#[derive(Clone, Serialize, Deserialize)]
pub struct FileForm {
    /// The name of the format, such as `text` or `Parquet`.
    pub format: Cow<'static, str>,
    /// The name of the text's encoding.
    pub encoding: Cow<'static, str>,
    /// The character between cells.
    pub separator: char,
    /// The line that names the columns, counted from 1.
    pub header_line: u64,
    /// The sheet that is read, if the file is a workbook.
    pub sheet: Option<String>,
}

impl FileForm {
    /// The form of a format that is not delimited text, and so leaves neither encoding nor separator open.
    pub(super) fn structured(format: &'static str, header_line: u64, sheet: Option<String>) -> Self {
        Self { format: format.into(), encoding: "UTF-8".into(), separator: ',', header_line, sheet }
    }

    /// Whether the file is delimited text, such as CSV.
    pub fn is_text(&self) -> bool {
        self.format == TEXT
    }
}
