//! The flags that name a table and say how to read it.

use std::path::{Path, PathBuf};

use encoding_rs::Encoding;

use super::number::DecimalMark;

/// A table, and whatever about it the file itself leaves open.
#[derive(Clone, Default, clap::Args)]
pub struct Input {
    /// The table: CSV, .csv.gz, .xlsx, .xls, .ods, Parquet, Stata, SPSS or SAS
    #[arg(long, value_name = "FILE")]
    pub data: PathBuf,
    /// The file's encoding, such as windows-1250 [default: detected]
    #[arg(long, value_name = "NAME", value_parser = encoding, help_heading = "Reading")]
    pub(super) encoding: Option<&'static Encoding>,
    /// The character between cells, or "tab" or "space" [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = separator, help_heading = "Reading")]
    pub(super) separator: Option<u8>,
    /// How to read numbers like 1.234 and 1,234 where their column does not show it
    #[arg(long, value_name = "MARK", help_heading = "Reading")]
    pub(crate) decimal: Option<DecimalMark>,
    /// The line that names the columns [default: detected]
    #[arg(long, value_name = "N", help_heading = "Reading")]
    pub(super) header_line: Option<u64>,
    /// The sheet of a workbook that has several
    #[arg(long, value_name = "NAME", help_heading = "Reading")]
    pub(super) sheet: Option<String>,
    /// This site's own names, labels and units, and what they are in the study
    #[arg(long, value_name = "FILE", help_heading = "Reading")]
    pub(crate) settings: Option<PathBuf>,
    /// Read as release 0.1 did, for a study that began under it: hidden cells and patients' keys are
    /// used, and a header is believed unless it is mostly numbers.
    #[arg(skip)]
    pub(crate) is_unscreened: bool,
    /// Let no row bear on how another is read, for a private study: no row passes for a subheading, and a cell with a value
    /// label has that as its text and keeps its number.
    #[arg(skip)]
    pub(crate) is_cellwise: bool,
}

impl Input {
    /// A table about which everything is detected.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self { data: data.into(), ..Self::default() }
    }

    /// The files that are read.
    pub(crate) fn files(&self) -> impl Iterator<Item = &Path> {
        [self.data.as_path()].into_iter().chain(self.settings.as_deref())
    }
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("use a name such as utf-8, utf-16le, windows-1252 or shift_jis")
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !b"\"\r\n ".contains(&byte) => Ok(byte),
        _ => Err("use one character, such as ';', or \"tab\" or \"space\""),
    }
}
