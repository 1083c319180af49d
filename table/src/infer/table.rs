//! A table whose columns have been profiled and given their roles.

use std::collections::HashMap;

use std::path::Path;

use anyhow::Result;
use htree_plan::Declared;
use htree_plan::names::name_key;
use htree_support::mistake;

use super::column::TableColumn;
use super::column_inference::infer_column;
use super::decimal_marks::MarkUsage;
use super::identifiers::find_keys;
use super::leniency::{drop_text, pass_if_overfull, warn_of_broken};
use super::long_layout::pass_mixed_quantities;
use super::role::{ColumnRole, PATIENT};
use crate::profile::{ColumnSpec, PatientIndex, TableProfile, TableSpec};
use crate::read::{self, Conventions, DataFrame, DecimalMark, FileForm, Reader, TableFile, TableIndex};

/// A refusal names at most so many columns.
const MOST_OBSTACLES: usize = 100;

/// What the user says about a table, beyond how to decode it.
#[derive(Default)]
struct Hints<'a> {
    settings: Option<&'a Path>,
    decimal: Option<DecimalMark>,
}

/// A site's table, from a file or from memory, with a role for each column.
///
/// Of a file only a profile of each column stays in memory; its rows are read again when they are needed.
pub struct Table {
    pub(crate) reader: Reader,
    pub(crate) columns: Vec<TableColumn>,
    pub(crate) rows: usize,
    /// Whose each row is. Without it, each row is a patient.
    pub(crate) patients: Option<PatientIndex>,
    /// The patients behind each category were counted up to this number.
    pub(crate) min_count: u64,
    /// Each column's place, by the key of its name.
    names: HashMap<String, TableIndex>,
    /// The last line, if it seems to sum up the others.
    pub(crate) total_line: Option<u64>,
    pub(crate) empty_rows: u64,
    /// Why columns cannot be read. Only a survey has any.
    obstacles: Vec<String>,
    /// What was done instead of refusing the table, if it was opened leniently.
    pub(crate) concessions: Vec<String>,
}

impl Table {
    /// Reads the whole file once, so that every fault in it shows before anything is sent or written.
    ///
    /// A program that opens Parquet, Stata, SPSS, SAS or .xls files must call
    /// [`serve_as_decoder`](crate::serve_as_decoder) when it starts.
    pub fn open(input: &TableFile, spec: &TableSpec) -> Result<Self> {
        Self::survey(input, spec)?.unless_refused()
    }

    /// Reads a file for a site's own stage in a private study, which no cell may stop. [`Table::doubts`] says what was
    /// done with the cells for which [`Table::open`] would fail.
    #[doc(hidden)]
    pub fn open_leniently(input: &TableFile, spec: &TableSpec) -> Result<Self> {
        let mut table = Self::survey(&TableFile { is_lenient: true, ..input.clone() }, spec)?;
        let passed = table.obstacles.drain(..);
        table
            .concessions
            .extend(passed.map(|obstacle| format!("{obstacle}. Until then, the column is passed through.")));
        table.concessions.extend(table.columns.iter_mut().filter_map(pass_if_overfull));
        Ok(table)
    }

    /// Reads a file like [`Table::open`], but passes a column that cannot be read through, so that all else can be
    /// told too. [`Table::refusal`] names those columns.
    pub fn survey(input: &TableFile, spec: &TableSpec) -> Result<Self> {
        let hints = Hints { settings: input.settings.as_deref(), decimal: input.decimal };
        let conventions = input.conventions.min(spec.conventions());
        read::open(&TableFile { conventions, ..input.clone() }, |reader| Self::infer(reader, spec, &hints))
    }

    /// Takes a table from memory, and infers what the same table would give as a file. A row in which every value is
    /// missing is kept, so that the completed rows line up with these.
    ///
    /// A number that is given as text is read as in a CSV file with commas, so `1,234` is 1234 unless the table shows decimal
    /// commas elsewhere. Give such a column as numbers to avoid that.
    ///
    /// `settings` is the file, if any, that maps this site's names, categories and units to the study's.
    pub fn from_frame(frame: DataFrame, spec: &TableSpec, settings: Option<&Path>) -> Result<Self> {
        Self::infer(frame.into_reader(spec.conventions()), spec, &Hints { settings, ..Hints::default() })?
            .unless_refused()
    }

    /// Profiles each column in one pass, and then settles what each one is.
    fn infer(mut reader: Reader, spec: &TableSpec, hints: &Hints) -> Result<Self> {
        let mut specs = spec.columns(&reader, hints.settings)?;
        if reader.conventions().is_current() {
            reader.prefer_values(|column| specs[column.0].declared == Some(Declared::Continuous));
        }
        let names = places_by_name(&reader, &specs)?;
        let key = spec.patient_among(&names, &specs, reader.name())?;
        let mut seen = TableProfile::of(&reader, &specs, key, spec.min_count())?;
        let mut concessions = Vec::new();
        if reader.is_lenient() {
            let usage = MarkUsage::new(&seen.profiles, &reader, hints.decimal);
            for ((index, spec), profile) in table_indices().zip(&mut specs).zip(&seen.profiles) {
                let dropped = drop_text(spec, profile, usage);
                concessions
                    .extend(dropped.map(|(line, text)| format!("{}: {text}", reader.place(line, index))));
            }
            if !concessions.is_empty() {
                seen = TableProfile::of(&reader, &specs, key, spec.min_count())?;
            }
        }
        let TableProfile {
            rows,
            empty_rows,
            broken_rows,
            total_line,
            first_rows,
            profiles,
            patients,
            holders,
        } = seen;
        concessions.extend(warn_of_broken(&reader, &broken_rows));
        if rows == 0 {
            return Err(mistake!(
                "{} has no rows below its header on line {}; check the export",
                reader.name(),
                reader.outline().form.header_line
            ));
        }

        let usage = MarkUsage::new(&profiles, &reader, hints.decimal);
        let (mut columns, mut obstacles) = (Vec::new(), Vec::new());
        for ((index, heading), (profile, spec)) in
            table_indices().zip(reader.headings()).zip(profiles.into_iter().zip(specs))
        {
            let (column, obstacle) = infer_column(heading, spec, profile, usage);
            columns.push(column);
            obstacles
                .extend(obstacle.map(|(line, problem)| format!("{}: {problem}", reader.place(line, index))));
        }
        if !reader.conventions().is_unscreened() {
            for key in find_keys(&columns, &first_rows) {
                columns[key.0].take_for_key();
            }
        }
        if let Some(key) = key {
            columns[key.0].role = ColumnRole::Passed(PATIENT);
            columns.iter_mut().zip(holders).for_each(|(column, holders)| column.holders = Some(holders));
        }
        if reader.conventions().is_current() {
            pass_mixed_quantities(&mut columns, &first_rows);
        }
        let (patients, min_count) = (key.map(|_| patients.finish()), spec.min_count());
        Ok(Self {
            reader,
            columns,
            rows,
            patients,
            min_count,
            names,
            total_line,
            empty_rows,
            obstacles,
            concessions,
        })
    }

    fn unless_refused(self) -> Result<Self> {
        self.refusal().map_or(Ok(self), |refusal| Err(mistake!("{refusal}")))
    }

    /// All that stands in the way of using a surveyed table, a line for each column.
    pub fn refusal(&self) -> Option<String> {
        let (named, rest) = self.obstacles.split_at(self.obstacles.len().min(MOST_OBSTACLES));
        let rest = (!rest.is_empty()).then(|| format!("and so on, in {} more columns", rest.len()));
        (!named.is_empty()).then(|| Vec::from_iter(named.iter().cloned().chain(rest)).join("\n  "))
    }

    /// What messages call the table: its path, if it is a file.
    pub(crate) fn name(&self) -> &str {
        self.reader.name()
    }

    /// How the table is read.
    pub fn form(&self) -> &FileForm {
        &self.reader.outline().form
    }

    /// The conventions that it is read by.
    pub fn conventions(&self) -> Conventions {
        self.reader.conventions()
    }

    /// The number of rows.
    pub fn row_count(&self) -> usize {
        self.rows
    }

    /// Whether a column says whose each row is.
    pub fn has_patient_column(&self) -> bool {
        self.patients.is_some()
    }

    /// The number of patients, which is that of the rows unless a column says whose each row is.
    pub fn patient_count(&self) -> usize {
        self.patients.as_ref().map_or(self.rows, PatientIndex::count)
    }

    /// All columns, in the table's order.
    pub fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    pub(crate) fn column(&self, index: TableIndex) -> &TableColumn {
        &self.columns[index.0]
    }

    pub(crate) fn indexed_columns(&self) -> impl Iterator<Item = (TableIndex, &TableColumn)> {
        table_indices().zip(&self.columns)
    }

    pub(crate) fn find(&self, name: &str) -> Option<TableIndex> {
        self.names.get(&name_key(name)).copied()
    }

    /// Whether a column has this `name` in the study, whatever its case.
    pub fn has_column(&self, name: &str) -> bool {
        self.find(name).is_some()
    }

    /// Each row's text in the column `name`, or `None` where that is missing.
    #[doc(hidden)]
    pub fn texts(&self, name: &str) -> Result<Vec<Option<String>>> {
        let column = self.find(name).ok_or_else(|| {
            mistake!("{} has no column {name:?}; `site-agent check` lists those that it has", self.name())
        })?;
        let mut texts = Vec::with_capacity(self.rows);
        self.reader.scan(|batch| {
            let cells = (0..batch.lines.len()).map(|row| batch.cell(row, column).trim().text);
            texts.extend(cells.map(|text| {
                (!self.column(column).spec.missing_codes.contains(text)).then(|| text.to_owned())
            }));
            Ok(())
        })?;
        Ok(texts)
    }

    /// For each pair of names, how many rows hold a value in both columns.
    #[doc(hidden)]
    pub fn rows_with_both(&self, pairs: &[[&str; 2]]) -> Result<Vec<u64>> {
        let pairs: Vec<_> =
            pairs.iter().map(|[first, second]| self.find(first).zip(self.find(second))).collect();
        let mut counts = vec![0; pairs.len()];
        if pairs.iter().all(Option::is_none) {
            return Ok(counts);
        }
        self.reader.scan(|batch| {
            let holds = |row, column: TableIndex| {
                !self.column(column).spec.missing_codes.contains(batch.cell(row, column).trim().text)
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

fn table_indices() -> impl Iterator<Item = TableIndex> {
    (0..).map(TableIndex)
}

/// Each column's place by the key of its name. Fails if two have the same.
pub(crate) fn places_by_name(reader: &Reader, specs: &[ColumnSpec]) -> Result<HashMap<String, TableIndex>> {
    let mut names = HashMap::new();
    for (column, spec) in
        table_indices().zip(specs).filter(|(_, spec)| !spec.name.is_empty() && spec.is_unique)
    {
        if let Some(first) = names.insert(name_key(&spec.name), column) {
            let place = reader.place(reader.outline().form.header_line, column);
            return Err(mistake!("{place}: column {first} has this name too; rename one of them"));
        }
    }
    Ok(names)
}
