//! The first pass over a table, which profiles each column.

use anyhow::Result;
use htree_plan::Declared;

use rayon::prelude::*;

use super::column_names;
use super::column_profile::ColumnProfile;
use super::first_rows::FirstRows;
use super::patients::{Holders, PatientIndex};
use super::spec::ColumnSpec;
use crate::read::{Batch, BrokenRows, Reader, TableIndex};

/// What the pass has seen. Each list has one entry for each column.
pub(crate) struct TableProfile {
    pub(crate) rows: usize,
    pub(crate) empty_rows: u64,
    pub(crate) broken_rows: BrokenRows,
    /// The last line, if it seems to sum up the others.
    pub(crate) total_line: Option<u64>,
    pub(crate) first_rows: FirstRows,
    pub(crate) profiles: Vec<ColumnProfile>,
    pub(crate) patients: PatientIndex,
    pub(crate) holders: Vec<Holders>,
}

impl TableProfile {
    /// Scans the whole table. If it has a column with each patient's `key`, up to `enough` holders of each value are noted.
    pub(crate) fn of(
        reader: &Reader,
        specs: &[ColumnSpec],
        key: Option<TableIndex>,
        enough: u64,
    ) -> Result<Self> {
        let mut seen = Self::new(specs.len());
        let broken_rows = reader.scan_for_broken_rows(|batch| {
            seen.add_cells(batch, specs);
            if let Some(key) = key {
                seen.add_patients(batch, specs, key, enough);
            }
            Ok(())
        })?;
        Ok(Self { broken_rows, ..seen })
    }

    fn new(width: usize) -> Self {
        Self {
            rows: 0,
            empty_rows: 0,
            broken_rows: BrokenRows::new(),
            total_line: None,
            first_rows: FirstRows::new(width),
            profiles: (0..width).map(|_| ColumnProfile::default()).collect(),
            patients: PatientIndex::default(),
            holders: (0..width).map(|_| Holders::default()).collect(),
        }
    }

    fn add_cells(&mut self, batch: &Batch, specs: &[ColumnSpec]) {
        self.first_rows.add(batch, specs);
        self.rows += batch.lines.len();
        self.empty_rows += batch.empty_rows;
        let last = batch.lines.len() - 1;
        self.total_line = is_total(batch.cell(last, TableIndex(0)).text).then_some(batch.lines[last]);
        self.profiles.par_iter_mut().zip(specs).enumerate().for_each(|(column, (profile, spec))| {
            let may_be_categorical = spec.declared == Some(Declared::Categorical)
                || column_names::is_of_codes(&spec.name)
                || column_names::is_of_concepts(&spec.name);
            for (row, &line) in batch.lines.iter().enumerate() {
                profile.add(batch.cell(row, TableIndex(column)), line, spec, may_be_categorical);
            }
        });
    }

    /// Notes whose each row is by its `key`, and up to `enough` holders of each value. The batch's cells must have been added.
    fn add_patients(&mut self, batch: &Batch, specs: &[ColumnSpec], key: TableIndex, enough: u64) {
        let texts = |column| (0..batch.lines.len()).map(move |row| batch.cell(row, column).trim().text);
        let first = self.patients.owners.len();
        texts(key).for_each(|text| self.patients.add(text, &specs[key.0].missing_codes));
        let owners = &self.patients.owners[first..];
        self.holders.par_iter_mut().zip(&self.profiles).enumerate().for_each(
            |(column, (holders, profile))| {
                for (text, &patient) in texts(TableIndex(column)).zip(owners) {
                    if !specs[column].missing_codes.contains(text) {
                        holders.add(text, patient, profile, enough);
                    }
                }
            },
        );
    }
}

/// Whether a last row's first cell marks a spreadsheet's summary row.
fn is_total(cell: &str) -> bool {
    let word = cell.trim().trim_end_matches(':').to_lowercase();
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "mean", "average"]
        .contains(&word.as_str())
}
