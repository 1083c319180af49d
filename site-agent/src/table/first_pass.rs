//! The pass that makes a table of a file: it profiles each column, and then settles what each one is.

use std::collections::HashMap;

use anyhow::Result;
use htree_plan::Declared;
use htree_plan::names::name_key;
use htree_support::mistake;
use rayon::prelude::*;

use super::first_rows::FirstRows;
use super::marks::MarkUsage;
use super::patients::{Holders, Patients};
use super::profile::Profile;
use super::spec::{ColumnSpec, TableSpec};
use super::{Role, Table, file_indices, keys, meaning, naming};
use crate::read::{Batch, FileIndex, Input, Reader};

/// What the pass has seen so far. Each list has one entry for each column.
struct Seen {
    rows: usize,
    empty_rows: u64,
    total_line: Option<u64>,
    first_rows: FirstRows,
    profiles: Vec<Profile>,
    patients: Patients,
    holders: Vec<Holders>,
}

impl Seen {
    fn new(width: usize) -> Self {
        Self {
            rows: 0,
            empty_rows: 0,
            total_line: None,
            first_rows: FirstRows::new(width),
            profiles: (0..width).map(|_| Profile::default()).collect(),
            patients: Patients::default(),
            holders: (0..width).map(|_| Holders::default()).collect(),
        }
    }

    fn add_cells(&mut self, batch: &Batch, specs: &[ColumnSpec]) {
        self.first_rows.add(batch, specs);
        self.rows += batch.lines.len();
        self.empty_rows += batch.empty_rows;
        let last = batch.lines.len() - 1;
        self.total_line = is_total(batch.cell(last, FileIndex(0)).text).then_some(batch.lines[last]);
        self.profiles.par_iter_mut().zip(specs).enumerate().for_each(|(column, (profile, spec))| {
            let may_be_labels =
                spec.declared == Some(Declared::Categorical) || naming::is_of_codes(&spec.name);
            for (row, &line) in batch.lines.iter().enumerate() {
                profile.add(batch.cell(row, FileIndex(column)), line, &spec.gaps, may_be_labels);
            }
        });
    }

    /// Notes whose each row is by its `key`, and up to `enough` holders of each value. The batch's cells must have been added.
    fn add_patients(&mut self, batch: &Batch, specs: &[ColumnSpec], key: FileIndex, enough: u64) {
        let texts = |column| (0..batch.lines.len()).map(move |row| batch.cell(row, column).trim().text);
        let first = self.patients.owners.len();
        texts(key).for_each(|text| self.patients.add(text, &specs[key.0].gaps));
        let owners = &self.patients.owners[first..];
        self.holders.par_iter_mut().zip(&self.profiles).enumerate().for_each(
            |(column, (holders, profile))| {
                for (text, &patient) in texts(FileIndex(column)).zip(owners) {
                    if !specs[column].gaps.contains(text) {
                        holders.add(text, patient, profile, enough);
                    }
                }
            },
        );
    }
}

pub(super) fn read(reader: Reader, input: &Input, known: &TableSpec) -> Result<Table> {
    let specs = known.columns(&reader, input)?;
    let names = places_by_name(&reader, &specs)?;
    let key = known.patient_among(&names, &specs, reader.path())?;
    let mut seen = Seen::new(specs.len());
    reader.scan(|batch| {
        seen.add_cells(batch, &specs);
        if let Some(key) = key {
            seen.add_patients(batch, &specs, key, known.min_count());
        }
        Ok(())
    })?;
    let Seen { rows, empty_rows, total_line, first_rows, profiles, patients, holders } = seen;
    if rows == 0 {
        return Err(mistake!(
            "{} has no rows below its header on line {}; check the export",
            reader.path().display(),
            reader.outline().form.header_line
        ));
    }

    let usage = MarkUsage::new(&profiles, reader.outline().form.separator, input.decimal);
    let (mut columns, mut obstacles) = (Vec::new(), Vec::new());
    for ((index, heading), (profile, spec)) in
        file_indices().zip(reader.headings()).zip(profiles.into_iter().zip(specs))
    {
        let (column, obstacle) = meaning::of(heading, spec, profile, usage, input.is_unscreened);
        columns.push(column);
        obstacles.extend(obstacle.map(|(line, problem)| format!("{}: {problem}", reader.place(line, index))));
    }
    if !input.is_unscreened {
        for key in keys::find(&columns, &first_rows) {
            columns[key.0].take_for_key();
        }
    }
    if let Some(key) = key {
        columns[key.0].role = Role::Passed("patient");
        columns.iter_mut().zip(holders).for_each(|(column, holders)| column.holders = Some(holders));
    }
    let patients = key.map(|_| patients.finish());
    Ok(Table { reader, columns, rows, patients, names, total_line, empty_rows, obstacles })
}

/// Whether a last row's first cell marks a spreadsheet's summary row.
fn is_total(cell: &str) -> bool {
    let word = cell.trim().trim_end_matches(':').to_lowercase();
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "mean", "average"]
        .contains(&word.as_str())
}

fn places_by_name(reader: &Reader, specs: &[ColumnSpec]) -> Result<HashMap<String, FileIndex>> {
    let mut names = HashMap::new();
    for (column, spec) in
        file_indices().zip(specs).filter(|(_, spec)| !spec.name.is_empty() && spec.is_unique)
    {
        if let Some(first) = names.insert(name_key(&spec.name), column) {
            let place = reader.place(reader.outline().form.header_line, column);
            return Err(mistake!("{place}: column {first} has this name too; rename one of them"));
        }
    }
    Ok(names)
}
