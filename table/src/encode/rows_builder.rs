//! Collecting encoded cells into the model's rows.

use anyhow::Result;
use htree_model::{Remark, Rows};
use htree_support::mistake;
use sha2::{Digest, Sha256};

use super::binding::Binding;
use super::days::Days;
use super::encoded::EncodedCell;

/// So many columns of dates are looked at for the one that dates a visit.
const MOST_DATES: usize = 8;

/// Rows in the making. It has no `Debug`, so that no value can reach a log.
#[derive(Default)]
pub(crate) struct RowsBuilder {
    cells: Vec<f32>,
    remarks: Vec<(usize, Remark)>,
    /// Each row's patient and day. Both are empty if each row is a patient.
    patients: Vec<u32>,
    days: Vec<f32>,
}

impl RowsBuilder {
    pub(crate) fn add_cells(&mut self, cells: &[EncodedCell]) {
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
        let dated =
            table.indexed_columns().filter(|(_, column)| table.patients.is_some() && column.holds_dates());
        let mut dated = Vec::from_iter(dated.take(MOST_DATES).map(|(column, _)| (column, Days::default())));
        let first = self.cells.len();
        table.reader.scan(|batch| {
            self.add_cells(&binding.encode(batch)?);
            for (column, days) in &mut dated {
                (0..batch.lines.len())
                    .for_each(|row| days.add(batch.cell(row, *column).trim().text, table.conventions()));
            }
            Ok(())
        })?;
        let Some(patients) = &table.patients else { return Ok(()) };
        if self.cells.len() - first != table.rows * width {
            return Err(table.reader.changed_meanwhile());
        }
        let before = self.patients.len() as u32;
        self.patients.extend(patients.owners.iter().map(|patient| before + patient));
        self.days.extend(
            Days::of_visits(dated.into_iter().map(|(_, days)| days).collect(), &patients.owners)
                .unwrap_or_default(),
        );
        self.days.resize(self.patients.len(), f32::NAN);
        Ok(())
    }

    /// A digest that changes with any cell, and with whose it is.
    pub(crate) fn digest(&self) -> String {
        let digest = |bytes: &[u8]| hex::encode(Sha256::digest(bytes));
        let cells = digest(bytemuck::cast_slice(&self.cells));
        if self.patients.is_empty() { cells } else { cells + &digest(bytemuck::cast_slice(&self.patients)) }
    }

    pub(crate) fn into_rows(self, width: usize) -> Rows {
        let rows = Rows::new(width, self.cells).with_remarks(self.remarks);
        if self.patients.is_empty() { rows } else { rows.of_patients(self.patients, self.days) }
    }
}
