//! From cells to columns: their types, doubts about them, and their binding to a study's schema. Only a
//! profile of each column stays in memory; the rows are read again when they are needed.

mod binding;
mod column;
mod days;
mod disguise;
mod doubt;
mod doubts;
mod first_pass;
mod first_rows;
mod keys;
mod loading;
mod marks;
mod meaning;
mod naming;
mod offer;
mod outliers;
mod patients;
mod private;
mod profile;
mod renaming;
mod role;
mod spec;
mod values;

pub(crate) use binding::{Binding, Encoded, SchemaIndex};
pub(crate) use column::FileColumn;
pub(crate) use doubt::Doubt;
pub(crate) use loading::Loading;
pub(crate) use offer::is_offered;
pub(crate) use role::Role;
pub(crate) use spec::{FORM_STATUS, TableSpec};

use std::collections::HashMap;
use std::ops::Index;
use std::path::Path;

use anyhow::Result;
use htree_plan::names::name_key;
use htree_support::mistake;

use crate::read::{self, FileIndex, Input, Reader};
use patients::Patients;

const MOST_OBSTACLES: usize = 100;

/// A hospital's table, as it was really saved.
pub(crate) struct Table {
    pub(crate) reader: Reader,
    pub(crate) columns: Vec<FileColumn>,
    pub(crate) rows: usize,
    /// Without them, each row is a patient.
    pub(crate) patients: Option<Patients>,
    /// Each column's place, by the key of its name.
    names: HashMap<String, FileIndex>,
    /// The last line, if it seems to sum up the others.
    total_line: Option<u64>,
    empty_rows: u64,
    /// Why columns cannot be read. Only a survey has any.
    obstacles: Vec<String>,
}

impl Index<FileIndex> for Table {
    type Output = FileColumn;

    fn index(&self, column: FileIndex) -> &FileColumn {
        &self.columns[column.0]
    }
}

impl Table {
    /// Reads the whole file once, so that every fault in it shows before anything is sent or written.
    pub(crate) fn open(input: &Input, spec: &TableSpec) -> Result<Self> {
        let table = Self::survey(input, spec)?;
        table.refusal().map_or(Ok(table), |refusal| Err(mistake!("{refusal}")))
    }

    /// The same, but a column that cannot be read is passed through, so that all else can be told too.
    pub(crate) fn survey(input: &Input, spec: &TableSpec) -> Result<Self> {
        read::open(input, |reader| first_pass::read(reader, input, spec))
    }

    /// All that stands in the way of using the table, a line for each column.
    pub(crate) fn refusal(&self) -> Option<String> {
        let (named, rest) = self.obstacles.split_at(self.obstacles.len().min(MOST_OBSTACLES));
        let rest = (!rest.is_empty()).then(|| format!("and so on, in {} more columns", rest.len()));
        (!named.is_empty()).then(|| Vec::from_iter(named.iter().cloned().chain(rest)).join("\n  "))
    }

    pub(crate) fn path(&self) -> &Path {
        self.reader.path()
    }

    fn changed_meanwhile(&self) -> anyhow::Error {
        mistake!("{} changed while it was read; run this again", self.path().display())
    }

    pub(crate) fn patient_count(&self) -> usize {
        self.patients.as_ref().map_or(self.rows, Patients::count)
    }

    pub(crate) fn indexed_columns(&self) -> impl Iterator<Item = (FileIndex, &FileColumn)> {
        file_indices().zip(&self.columns)
    }

    fn find(&self, name: &str) -> Option<FileIndex> {
        self.names.get(&name_key(name)).copied()
    }

    pub(crate) fn has_column(&self, name: &str) -> bool {
        self.find(name).is_some()
    }

    /// Each row's cell in one column, unless it is a gap.
    pub(crate) fn texts(&self, name: &str) -> Result<Vec<Option<String>>> {
        let column = self.find(name).ok_or_else(|| {
            mistake!(
                "{} has no column {name:?}; `site-agent check` lists those that it has",
                self.path().display()
            )
        })?;
        let mut texts = Vec::with_capacity(self.rows);
        self.reader.scan(|batch| {
            let cells = (0..batch.lines.len()).map(|row| batch.cell(row, column).trim().text);
            texts.extend(cells.map(|text| (!self[column].spec.gaps.contains(text)).then(|| text.to_owned())));
            Ok(())
        })?;
        Ok(texts)
    }

    /// For each pair of names, how many rows hold a value in both columns.
    pub(crate) fn rows_with_both(&self, pairs: &[[&str; 2]]) -> Result<Vec<u64>> {
        let pairs: Vec<_> =
            pairs.iter().map(|[first, second]| self.find(first).zip(self.find(second))).collect();
        let mut counts = vec![0; pairs.len()];
        if pairs.iter().all(Option::is_none) {
            return Ok(counts);
        }
        self.reader.scan(|batch| {
            let holds = |row, column: FileIndex| {
                !self[column].spec.gaps.contains(batch.cell(row, column).trim().text)
            };
            for (count, pair) in counts.iter_mut().zip(&pairs) {
                let Some((first, second)) = *pair else { continue };
                *count += (0..batch.lines.len())
                    .filter(|&row| holds(row, first) && holds(row, second))
                    .count() as u64;
            }
            Ok(())
        })?;
        Ok(counts)
    }
}

fn file_indices() -> impl Iterator<Item = FileIndex> {
    (0..).map(FileIndex)
}
