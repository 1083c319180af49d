//! Tables in memory, as the model's rows.

use anyhow::Result;
use foldhash::HashMap;
use htree_model::{Remark, Rows, Rule};
use htree_support::mistake;

use super::days::Days;
use super::spec::FORMS;
use super::{Binding, Encoded};

/// So many columns of dates are looked at for the one that dates a visit.
const MOST_DATES: usize = 8;

/// Rows in the making. It has no `Debug`, so that no value can reach a log.
#[derive(Default)]
pub(crate) struct Loading {
    cells: Vec<f32>,
    remarks: Vec<(usize, Remark)>,
    /// Each is empty, or has one for each row.
    patients: Vec<u32>,
    days: Vec<f32>,
}

impl Loading {
    pub(crate) fn add_cells(&mut self, cells: &[Encoded]) {
        self.remarks.extend(
            (self.cells.len()..).zip(cells).filter_map(|(place, cell)| Some((place, cell.remark()?))),
        );
        self.cells.extend(cells.iter().map(|cell| cell.number()));
    }

    /// Appends a whole table. Its patients are others than those before.
    pub(crate) fn add_table(&mut self, binding @ Binding { table, schema, .. }: &Binding) -> Result<()> {
        let width = schema.columns().len();
        self.cells.try_reserve_exact(table.rows * width).map_err(|_| {
            mistake!("{} rows of {width} columns do not fit in memory; train on fewer", table.rows)
        })?;
        let dated = table.indexed_columns().filter(|(_, own)| table.patients.is_some() && own.holds_dates());
        let mut dated = Vec::from_iter(dated.take(MOST_DATES).map(|(column, _)| (column, Days::default())));
        let first = self.cells.len();
        table.reader.scan(|batch| {
            self.add_cells(&binding.encode(batch)?);
            for (column, days) in &mut dated {
                (0..batch.lines.len()).for_each(|row| days.add(batch.cell(row, *column).trim().text));
            }
            Ok(())
        })?;
        let Some(patients) = &table.patients else { return Ok(()) };
        if self.cells.len() - first != table.rows * width {
            return Err(table.changed_meanwhile());
        }
        let before = self.patients.len() as u32;
        self.patients.extend(patients.owners.iter().map(|own| before + own));
        self.days.extend(
            Days::of_visits(dated.into_iter().map(|own| own.1).collect(), &patients.owners)
                .unwrap_or_default(),
        );
        self.days.resize(self.patients.len(), f32::NAN);
        Ok(())
    }

    /// Changes with any cell, and with whose it is.
    pub(crate) fn digest(&self) -> String {
        let cells = htree_proto::digest(bytemuck::cast_slice(&self.cells));
        if self.patients.is_empty() {
            cells
        } else {
            cells + &htree_proto::digest(bytemuck::cast_slice(&self.patients))
        }
    }

    pub(crate) fn into_rows(self, width: usize) -> Rows {
        let rows = Rows::new(width, self.cells).with_remarks(self.remarks);
        if self.patients.is_empty() { rows } else { rows.of_patients(self.patients, self.days) }
    }
}

impl Binding<'_> {
    pub(crate) fn rows(&self) -> Result<Rows> {
        let mut loading = Loading::default();
        loading.add_table(self).map(|()| loading.into_rows(self.schema.columns().len()))
    }

    /// By patient and schema's column, the text of a limit or of a rare label, in the columns that have gaps.
    pub(crate) fn remarked_texts(&self) -> Result<HashMap<(u32, usize), String>> {
        let mut texts = HashMap::default();
        let Some(mut owners) = self.table.patients.as_ref().map(|own| own.owners.iter()) else {
            return Ok(texts);
        };
        self.table.reader.scan(|batch| {
            let cells = self.encode(batch)?;
            for ((row, cells), &patient) in
                cells.chunks_exact(self.schema.columns().len()).enumerate().zip(&mut owners)
            {
                for own in self
                    .bound_columns()
                    .filter(|own| own.column.gaps() > 0 && cells[own.in_schema.0].remark().is_some())
                {
                    texts
                        .entry((patient, own.in_schema.0))
                        .or_insert_with(|| own.column.plain(batch.cell(row, own.in_file)).into_owned());
                }
            }
            Ok(())
        })?;
        Ok(texts)
    }

    /// The rules that `rows` plainly keep, beyond the plan's.
    pub(crate) fn find_rules(&self, rows: &Rows) -> Vec<Rule> {
        let forms = self.known_columns().position(|(_, known)| FORMS.contains(&known.name()));
        self.schema.find_rules(rows, forms)
    }
}
