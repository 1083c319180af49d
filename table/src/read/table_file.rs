//! A table's file, and how to read it.

use std::path::{Path, PathBuf};

use encoding_rs::Encoding;

use super::conventions::Conventions;
use super::number::DecimalMark;

/// A table's file, and whatever about it the file itself leaves open. What is not given is detected.
#[derive(Clone, Default)]
pub struct TableFile {
    /// The table: CSV (also in .gz or .zip), .xlsx, .xls, .ods, Parquet, Stata, SPSS or SAS.
    pub path: PathBuf,
    /// The encoding of its text.
    pub encoding: Option<&'static Encoding>,
    /// The character between cells.
    pub separator: Option<u8>,
    /// How to read numbers like 1.234 and 1,234 where their column does not show it.
    pub decimal: Option<DecimalMark>,
    /// The line that names the columns, counted from 1.
    pub header_line: Option<u64>,
    /// The sheet of a workbook, or the file in a zip, if there are several.
    pub sheet: Option<String>,
    /// The file that maps this site's names, categories and units to the study's.
    pub settings: Option<PathBuf>,
    /// The conventions to read by. A model's own take their place if they are older.
    pub conventions: Conventions,
    /// Whether no row may bear on how another is read, as in a private study: no encoding is guessed, no row passes for a
    /// subheading, and a cell with a value label has that as its text and keeps its number.
    pub(crate) is_cellwise: bool,
    /// Whether no row may have the table refused: a row that does not split into the header's columns is left out, and
    /// bytes that are not UTF-8 are replaced.
    pub(crate) is_lenient: bool,
}

impl TableFile {
    /// A table about which everything is detected.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), ..Self::default() }
    }

    /// Whether each cell must have the very text that release 0.2 gave it, even one that lost digits or a zone. A private study's
    /// ledger knows its table by a digest of those texts.
    pub(super) fn keeps_released_texts(&self) -> bool {
        self.is_cellwise && !self.conventions.is_current()
    }

    /// The files that are read: the table, and its settings if it has any.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        [self.path.as_path()].into_iter().chain(self.settings.as_deref())
    }
}
