//! From cells to columns: their types, doubts about them, and their binding to a study's schema. Only a
//! profile of each column stays in memory; the rows are read again when they are needed.

mod binding;
mod column;
mod days;
mod doubts;
mod first_rows;
mod keys;
mod loading;
mod marks;
mod meaning;
mod naming;
mod offer;
mod patients;
mod private;
mod profile;
mod renaming;
mod role;
mod rules;
mod values;

pub(crate) use binding::{Binding, Encoded, SchemaIndex};
pub(crate) use column::FileColumn;
pub(crate) use doubts::Doubt;
pub(crate) use loading::Loading;
pub(crate) use role::{FORM_STATUS, Role};
pub(crate) use rules::Rules;

use std::collections::HashMap;
use std::ops::Index;
use std::path::Path;

use anyhow::Result;
use htree_proto::names::name_key;
use htree_proto::plan::Declared;
use htree_support::mistake;
use rayon::prelude::*;

use crate::read::{self, FileIndex, Input, Reader};
use first_rows::FirstRows;
use patients::{Holders, Patients};
use profile::Profile;
use renaming::LocalSettings;
use rules::Rule;

const MOST_OBSTACLES: usize = 100;
/// REDCap's column that says which form a row belongs to, as it names and as it labels it. It is blank in a patient's first row.
const FORMS: [&str; 2] = ["redcap_repeat_instrument", "Repeat Instrument"];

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
    pub(crate) fn open(input: &Input, rules: &Rules) -> Result<Self> {
        let table = Self::survey(input, rules)?;
        table.refusal().map_or(Ok(table), |refusal| Err(mistake!("{refusal}")))
    }

    /// The same, but a column that cannot be read is passed through, so that all else can be told too.
    pub(crate) fn survey(input: &Input, rules: &Rules) -> Result<Self> {
        read::open(input, |reader| Self::profile(reader, input, rules))
    }

    /// All that stands in the way of using the table, a line for each column.
    pub(crate) fn refusal(&self) -> Option<String> {
        let (named, rest) = self.obstacles.split_at(self.obstacles.len().min(MOST_OBSTACLES));
        let rest = (!rest.is_empty()).then(|| format!("and so on, in {} more columns", rest.len()));
        (!named.is_empty()).then(|| Vec::from_iter(named.iter().cloned().chain(rest)).join("\n  "))
    }

    fn profile(reader: Reader, input: &Input, known: &Rules) -> Result<Self> {
        let rules = column_rules(&reader, known, input)?;
        let names = places_by_name(&reader, &rules)?;
        let key = known.patient_among(&names, &rules, reader.path())?;
        let (mut patients, mut holders) =
            (Patients::default(), Vec::from_iter(rules.iter().map(|_| Holders::default())));
        let mut profiles: Vec<Profile> = rules.iter().map(|_| Profile::default()).collect();
        let (mut rows, mut empty_rows, mut total_line) = (0, 0, None);
        let may_be_labels =
            |rule: &Rule| rule.declared == Some(Declared::Categorical) || naming::is_of_codes(&rule.name);
        let mut first_rows = FirstRows::new(rules.len());
        reader.scan(|batch| {
            first_rows.add(batch, &rules);
            (rows, empty_rows) = (rows + batch.lines.len(), empty_rows + batch.empty_rows);
            let last = batch.lines.len() - 1;
            total_line = is_total(batch.cell(last, FileIndex(0)).text).then_some(batch.lines[last]);
            profiles.par_iter_mut().zip(&rules).enumerate().for_each(|(column, (profile, rule))| {
                let may_be_labels = may_be_labels(rule);
                (0..).zip(&batch.lines).for_each(|(row, &line)| {
                    profile.add(batch.cell(row, FileIndex(column)), line, &rule.gaps, may_be_labels)
                });
            });
            let Some(key) = key else { return Ok(()) };
            (0..=last).for_each(|row| patients.add(batch.cell(row, key).trim().text, &rules[key.0].gaps));
            holders.par_iter_mut().zip(&profiles).enumerate().for_each(|(column, (holders, profile))| {
                let texts = (0..=last).map(|row| batch.cell(row, FileIndex(column)).trim().text);
                for (text, &patient) in texts
                    .zip(&patients.owners[rows - last - 1..])
                    .filter(|own| !rules[column].gaps.contains(own.0))
                {
                    holders.add(text, patient, profile, known.min_count());
                }
            });
            Ok(())
        })?;
        if rows == 0 {
            return Err(mistake!(
                "{} has no rows below its header on line {}; check the export",
                reader.path().display(),
                reader.outline().form.header_line
            ));
        }

        let custom = marks::Custom::new(&profiles, reader.outline().form.separator, input.decimal);
        let (mut columns, mut obstacles) = (Vec::new(), Vec::new());
        for ((index, heading), (profile, rule)) in
            file_indices().zip(reader.headings()).zip(profiles.into_iter().zip(rules))
        {
            let (column, obstacle) = meaning::of(heading, rule, profile, custom, input.is_unscreened);
            columns.push(column);
            obstacles
                .extend(obstacle.map(|(line, problem)| format!("{}: {problem}", reader.place(line, index))));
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
        Ok(Self { reader, columns, rows, patients, names, total_line, empty_rows, obstacles })
    }

    pub(crate) fn path(&self) -> &Path {
        self.reader.path()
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
            texts.extend(cells.map(|text| (!self[column].rule.gaps.contains(text)).then(|| text.to_owned())));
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
                !self[column].rule.gaps.contains(batch.cell(row, column).trim().text)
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

/// Whether a last row's first cell marks a spreadsheet's summary row.
fn is_total(cell: &str) -> bool {
    let word = cell.trim().trim_end_matches(':').to_lowercase();
    ["total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "mean", "average"]
        .contains(&word.as_str())
}

fn file_indices() -> impl Iterator<Item = FileIndex> {
    (0..).map(FileIndex)
}

fn column_rules(reader: &Reader, rules: &Rules, input: &Input) -> Result<Vec<Rule>> {
    let (headings, settings) = (reader.headings(), &LocalSettings::load(input.settings.as_deref())?);
    let is_absent = |name: &&String| !headings.iter().any(|heading| name_key(heading) == name_key(name));
    if let Some(name) = settings.columns.keys().find(is_absent) {
        return Err(mistake!(
            "the settings name a column {name:?} that {} lacks; correct or remove it",
            reader.path().display()
        ));
    }
    let statuses = headings.iter().filter(|heading| heading.trim() == FORM_STATUS).count();
    let inputs = rules.inputs();
    let rule = |heading: &String| {
        let own = rules.of(heading, settings, input.is_unscreened);
        Rule {
            is_unique: statuses < 2 || heading.trim() != FORM_STATUS,
            is_an_input: inputs.contains(&name_key(&own.name)),
            ..own
        }
    };
    Ok(headings.iter().map(rule).collect())
}

fn places_by_name(reader: &Reader, rules: &[Rule]) -> Result<HashMap<String, FileIndex>> {
    let mut names = HashMap::new();
    for (column, rule) in
        file_indices().zip(rules).filter(|(_, rule)| !rule.name.is_empty() && rule.is_unique)
    {
        if let Some(first) = names.insert(name_key(&rule.name), column) {
            let place = reader.place(reader.outline().form.header_line, column);
            return Err(mistake!("{place}: column {first} has this name too; rename one of them"));
        }
    }
    Ok(names)
}
