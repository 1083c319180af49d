//! The completed table as a file: the input's own text, with imputed values where it has none.

use std::borrow::Cow;
use std::fmt::Write;
use std::path::Path;

use anyhow::Result;
use htree_model::Model;
use htree_support::files::{Access, DraftFile, is_same_file};
use htree_support::mistake;
use htree_support::spreadsheet::defused;

use super::completer::Completer;
use super::layout::OutputColumn;
use super::options::CompletionOptions;
use super::output_format::OutputFormat;
use super::sink::{CompletedCell, Sink, Text};
use super::tally::CompletionTally;
use crate::encode::RowSample;
use crate::infer::{Table, TableColumn};

/// Writes CSV, from which a workbook or a Parquet file is made afterwards.
struct CsvSink {
    draft: DraftFile,
    defusing: Defusing,
}

/// Which texts must be kept from becoming formulas when a spreadsheet opens the file.
#[derive(Clone, Copy)]
struct Defusing {
    /// The user did not write the model's texts.
    of_model: bool,
    /// In any format but CSV the table's texts could not be run, and they must not become able to.
    of_table: bool,
}

struct CsvPart {
    writer: csv::Writer<Vec<u8>>,
    /// A buffer for one number's text.
    number: String,
}

impl Defusing {
    fn spell(self, text: Text<'_>) -> Cow<'_, str> {
        match text {
            Text::FromModel(text) if self.of_model => defused(text),
            Text::FromTable(text) if self.of_table => defused(text),
            Text::FromModel(text) | Text::FromTable(text) => text.into(),
        }
    }
}

impl Sink for CsvSink {
    type Part = CsvPart;

    fn new_part(&self) -> CsvPart {
        CsvPart { writer: csv::Writer::from_writer(Vec::new()), number: String::new() }
    }

    #[inline]
    fn push(&self, CsvPart { writer, number }: &mut CsvPart, cell: CompletedCell) -> Result<()> {
        match cell {
            CompletedCell::Empty => writer.write_field(""),
            CompletedCell::Recorded { column, cell } => match column.plain(cell) {
                Cow::Borrowed(text) => writer.write_field(&*self.defusing.spell(Text::FromTable(text))),
                Cow::Owned(rewritten_number) => writer.write_field(rewritten_number),
            },
            CompletedCell::Number { value, decimals, unit: [before, after] } => {
                number.clear();
                write!(number, "{before}{value:.decimals$}{after}")?;
                writer.write_field(&*number)
            }
            CompletedCell::Text(text) => writer.write_field(&*self.defusing.spell(text)),
            CompletedCell::Index(index) => writer.write_field(index.to_string()),
            CompletedCell::ImputedFlag(is_imputed) => writer.write_field(if is_imputed { "1" } else { "0" }),
        }?;
        Ok(())
    }

    fn end_row(&self, part: &mut CsvPart) -> Result<()> {
        Ok(part.writer.write_record(None::<&str>)?)
    }

    fn append(&mut self, part: CsvPart) -> Result<()> {
        self.draft.write(&part.writer.into_inner()?)
    }
}

impl Table {
    /// Completes the table with `model` into the file `out`, whose extension names its [`OutputFormat`]. The file
    /// appears only when it is whole, and nobody can read it who cannot read the table. A `sample`, which must have the
    /// model's schema, is shown all rows.
    pub fn complete_to_file(
        &self,
        model: &Model,
        options: CompletionOptions,
        out: &Path,
        sample: Option<&mut RowSample>,
    ) -> Result<CompletionTally> {
        if self.reader.path().is_some_and(|input| is_same_file(input, out)) {
            return Err(mistake!(
                "{} is an input, and inputs are never overwritten; choose another file",
                out.display()
            ));
        }
        let format = OutputFormat::of(out)?;
        let completer = Completer::new(self, model, options)?;
        // As numbers, 250.1 and 250.10 would become the same, and an earlier release's model would read 48% back as 0.48.
        let is_text = |column: &TableColumn| {
            column.has_telling_zeros
                || column.has_codes_that_end_in_zeros()
                || (column.profile.has_percentages() && !self.conventions().is_current())
        };
        let is_verbatim = |column| matches!(column, OutputColumn::Values(origin) if origin.in_table().is_some_and(|index| is_text(self.column(index))));
        let verbatim = Vec::from_iter(completer.layout.columns().into_iter().map(is_verbatim));
        format.admit(self.rows * options.copies(), verbatim.len())?;
        let tally = CompletionTally::new(&completer.layout, model)?;

        let new_draft = || match self.reader.path() {
            Some(path) => DraftFile::new(out, Access::Like(&[path])),
            None => DraftFile::new(out, Access::Owner),
        };
        let is_csv = format == OutputFormat::Csv;
        let defusing = Defusing { of_model: is_csv, of_table: is_csv && !self.form().is_text() };
        let mut sink = CsvSink { draft: new_draft()?, defusing };
        let mut header = sink.new_part();
        header.writer.write_record(completer.layout.headings(|text| defusing.spell(text))?)?;
        sink.append(header)?;
        let tally = completer.run(&mut sink, tally, sample)?;
        format.finish(sink.draft, &verbatim, new_draft)?;
        Ok(tally)
    }
}
