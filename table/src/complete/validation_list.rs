//! The list of rows to validate, as a file for those who pull the charts.

use std::path::Path;

use anyhow::Result;
use htree_support::files::{self, Access};
use htree_support::spreadsheet::defused;

use crate::infer::{Table, TableColumn};

const HEADINGS: [&str; 2] = ["validate", "probability"];
/// Numbers the rows of a table that has no identifier, as in the long layout of draws.
const ROW_NUMBER: &str = ".id";

impl Table {
    /// Writes a line for each row: the columns that identify it, whether it is to be validated, and its chance of that in any wave.
    /// Nobody can read the file who cannot read the table.
    pub fn write_validation_list(
        &self,
        choices: impl Iterator<Item = (bool, f64)>,
        out: &Path,
    ) -> Result<()> {
        let is_shown = |column: &&TableColumn| {
            column.identifies() && !HEADINGS.iter().any(|name| column.is_called(name))
        };
        let names = Vec::from_iter(self.columns().iter().filter(is_shown).map(TableColumn::name));
        let mut identifiers = names.iter().map(|name| self.texts(name)).collect::<Result<Vec<_>>>()?;
        let mut headings = Vec::from_iter(names.iter().map(|name| defused(name).into_owned()));
        if names.is_empty() {
            headings.push(ROW_NUMBER.into());
            identifiers.push((1..=self.row_count()).map(|number| Some(number.to_string())).collect());
        }
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(headings.iter().map(String::as_str).chain(HEADINGS))?;
        for (row, (is_chosen, probability)) in choices.take(self.row_count()).enumerate() {
            for texts in &identifiers {
                writer.write_field(&*defused(texts[row].as_deref().unwrap_or("")))?;
            }
            writer.write_record([u8::from(is_chosen).to_string(), (probability as f32).to_string()])?;
        }
        let inputs = Vec::from_iter(self.reader.path());
        files::write(
            out,
            writer.into_inner()?,
            if inputs.is_empty() { Access::Owner } else { Access::Like(&inputs) },
        )
    }
}
