//! A whole table as the model's rows.

use anyhow::Result;
use foldhash::HashMap;
use htree_model::{Rows, Rule};

use super::binding::Binding;
use super::rows_builder::RowsBuilder;
use crate::profile::FORMS;

impl Binding<'_> {
    /// All of the table's rows, in the schema's columns.
    pub fn rows(&self) -> Result<Rows> {
        Ok(self.encode_all()?.into_rows(self.schema.columns().len()))
    }

    /// The table's rows, and a digest that changes with any cell and with whose it is.
    pub fn rows_with_digest(&self) -> Result<(Rows, String)> {
        let builder = self.encode_all()?;
        let digest = builder.digest();
        Ok((builder.into_rows(self.schema.columns().len()), digest))
    }

    fn encode_all(&self) -> Result<RowsBuilder> {
        let mut builder = RowsBuilder::default();
        builder.add_table(self).map(|()| builder)
    }

    /// By patient and schema's column, the text of a limit or of a rare category, in the columns that have missing values.
    pub(crate) fn remarked_texts(&self) -> Result<HashMap<(u32, usize), String>> {
        let mut texts = HashMap::default();
        let Some(mut owners) = self.table.patients.as_ref().map(|patients| patients.owners.iter()) else {
            return Ok(texts);
        };
        self.table.reader.scan(|batch| {
            let cells = self.encode(batch)?;
            for ((row, cells), &patient) in
                cells.chunks_exact(self.schema.columns().len()).enumerate().zip(&mut owners)
            {
                for bound in self.bound_columns().filter(|bound| {
                    bound.column.missing_count() > 0 && cells[bound.in_schema.0].remark().is_some()
                }) {
                    texts
                        .entry((patient, bound.in_schema.0))
                        .or_insert_with(|| bound.column.plain(batch.cell(row, bound.in_table)).into_owned());
                }
            }
            Ok(())
        })?;
        Ok(texts)
    }

    /// The rules that `rows` plainly keep, beyond the plan's.
    pub fn find_rules(&self, rows: &Rows) -> Vec<Rule> {
        let forms = self.known_columns().position(|(_, known)| FORMS.contains(&known.name()));
        self.schema.find_rules(rows, forms)
    }
}
