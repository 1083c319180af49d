//! The flags that say how a table is read and completed. Their doc comments are the programs' help.

use std::path::PathBuf;

use htree_table::{CompletionOptions, DecimalMark, Encoding, TableFile};

/// A table, and whatever about it the file itself leaves open.
#[derive(Clone, Default, clap::Args)]
pub struct Input {
    /// The table: CSV (also in .gz or .zip), .xlsx, .xls, .ods, Parquet, Stata, SPSS or SAS
    #[arg(long, value_name = "FILE")]
    pub data: PathBuf,
    /// The file's encoding, such as windows-1250 [default: detected]
    #[arg(long, value_name = "NAME", value_parser = encoding, help_heading = "Reading")]
    encoding: Option<&'static Encoding>,
    /// The character between cells, or "tab" or "space" [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = separator, help_heading = "Reading")]
    separator: Option<u8>,
    /// How to read numbers like 1.234 and 1,234 where their column does not show it
    #[arg(long, value_name = "MARK", help_heading = "Reading")]
    decimal: Option<DecimalFlag>,
    /// The line that names the columns [default: detected]
    #[arg(long, value_name = "N", help_heading = "Reading")]
    header_line: Option<u64>,
    /// The sheet of a workbook, or the file in a zip, if there are several
    #[arg(long, value_name = "NAME", help_heading = "Reading")]
    sheet: Option<String>,
    /// This site's own names, labels and units, and what they are in the study
    #[arg(long, value_name = "FILE", help_heading = "Reading")]
    pub(crate) settings: Option<PathBuf>,
}

/// The character before a number's fraction.
#[derive(Clone, Copy, clap::ValueEnum)]
enum DecimalFlag {
    /// As in 1,234.5
    #[value(alias = ".")]
    Point,
    /// As in 1.234,5
    #[value(alias = ",")]
    Comma,
}

impl Input {
    /// A table about which everything is detected.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self { data: data.into(), ..Self::default() }
    }

    /// The file that these flags describe.
    pub(crate) fn table_file(&self) -> TableFile {
        let mut file = TableFile::new(&self.data);
        (file.encoding, file.separator, file.header_line) = (self.encoding, self.separator, self.header_line);
        (file.sheet, file.settings) = (self.sheet.clone(), self.settings.clone());
        file.decimal = self.decimal.map(|flag| match flag {
            DecimalFlag::Point => DecimalMark::Point,
            DecimalFlag::Comma => DecimalMark::Comma,
        });
        file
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

/// What a completed table holds besides best guesses, or in their place.
#[derive(Clone, Copy, Default, clap::Args)]
pub struct Extras {
    /// Append `.subgroup`, each row's subgroup
    #[arg(long)]
    pub subgroups: bool,
    /// Beside each filled value, write its standard deviation and 90% interval, or its label's probability
    #[arg(long)]
    pub spread: bool,
    /// Beside each column that had gaps, write NAME.filled: 1 where the cell was filled
    #[arg(long)]
    pub mark: bool,
    /// Write M random completions for multiple imputation, in the long layout of R's mice
    #[arg(long, value_name = "M", conflicts_with = "spread", value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub draws: Option<u16>,
}

impl From<Extras> for CompletionOptions {
    fn from(Extras { subgroups, spread, mark, draws }: Extras) -> Self {
        Self { subgroups, spread, mark, draws }
    }
}
