//! What completing a table did, for its user.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::{Completion, Model, Schema};
use htree_report::{ColumnSummary, listing};
use htree_support::mistake;

use crate::read::FileIndex;
use crate::table::{Binding, Doubt, Encoded, FileColumn, Role, SchemaIndex};

/// The refits that a warning advises: one for each draw, within these bounds.
const FEWEST_REFITS: usize = 2;
const MOST_REFITS: usize = 100;

/// Counts and warnings about a completed table. It stays at the site.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// The table's rows.
    pub rows: usize,
    /// What the user should look at.
    pub warnings: Vec<String>,
    /// How accurate the guesses are at this site.
    pub(crate) findings: Vec<String>,
    /// Those of the completed table.
    pub(crate) columns: Vec<ColumnSummary>,
    /// For each of those, its cells of unknown label.
    unknown: Vec<u64>,
    blank_rows: u64,
    /// Empty cells that do not apply.
    absent: u64,
    /// For each rule that recorded cells break, the rows and the line of the first.
    broken: BTreeMap<usize, (u64, u64)>,
    /// What was written, and where.
    pub(crate) files: Vec<(&'static str, PathBuf)>,
}

impl Summary {
    /// Each column that is `written` comes with its place in the file and, if it is filled, in the schema.
    pub(crate) fn new(
        binding: &Binding,
        model: &Model,
        written: impl Iterator<Item = (Option<FileIndex>, Option<SchemaIndex>)>,
    ) -> Result<Self> {
        let Binding { table, schema, .. } = binding;
        let absent = binding.known_columns().filter(|&(column, known)| {
            known.is_recorded() && !binding.is_gold(column) && !table.has_column(known.name())
        });
        let absent: Vec<String> = absent.map(|(_, known)| known.name().to_owned()).collect();
        if binding.bound_columns().next().is_none() {
            return Err(mistake!(
                "{} has none of the model's columns ({}); check that the file and the model belong together",
                table.path().display(),
                listing(&absent)
            ));
        }
        let unrecorded =
            schema.columns().iter().filter(|known| !known.is_recorded() && table.has_column(known.name()));
        let unrecorded: Vec<String> = unrecorded.map(|known| known.name().to_owned()).collect();
        let doubts = Doubt::grouped(
            [table.doubts(), binding.doubts(), table.doubts_about(model.found_rules())].concat(),
        );
        let describe = |(in_file, in_schema): (Option<FileIndex>, Option<SchemaIndex>)| {
            let own = in_file.map(|own| &table[own]);
            let name = own
                .map(FileColumn::name)
                .or(in_schema.map(|own| binding.known(own).name()))
                .unwrap_or_default();
            ColumnSummary {
                name: name.to_owned(),
                place: in_schema.map(|own| own.0),
                passed: if let Some(Role::Passed(reason)) = own.map(|own| own.role) {
                    Some(reason)
                } else {
                    None
                },
                gaps: own.filter(|_| in_schema.is_none()).map_or(0, FileColumn::gaps),
                doubts: doubts.iter().filter_map(|own| own.title_for(name)).collect(),
                ..ColumnSummary::default()
            }
        };
        let columns = Vec::from_iter(written.map(describe));
        let mut summary = Self {
            rows: table.rows,
            warnings: doubts.iter().map(Doubt::to_string).collect(),
            unknown: vec![0; columns.len()],
            columns,
            ..Self::default()
        };
        summary.warn(&unrecorded, "These columns were empty at every site, or too rarely recorded to learn from, and stay as they are");
        summary.warn(&absent, "The model knows columns that this file lacks, and treats them as missing");
        let key = Vec::from_iter(schema.patient().filter(|_| table.patients.is_none()).map(String::from));
        summary.warn(
            &key,
            "Each row is taken for a patient, because this file lacks the column that says whose it is",
        );
        Ok(summary)
    }

    fn warn(&mut self, columns: &[String], text: &str) {
        if !columns.is_empty() {
            self.warnings.push(format!("{text}: {}.", listing(columns)));
        }
    }

    pub(crate) fn warn_of_shared_parameters(&mut self, draws: usize, refits: usize) {
        let remedy = format!(
            "For inference, train with `refits = {}` under [training].",
            draws.clamp(FEWEST_REFITS, MOST_REFITS)
        );
        if refits == 0 {
            self.warnings.push(format!(
                "All draws come from a single fitted model, so intervals from them are too narrow. {remedy}"
            ));
        } else if refits < draws {
            self.warnings.push(format!(
                "The model has {refits} refits, so some of the {draws} draws share their parameters. {remedy}"
            ));
        }
    }

    /// Takes the rows on these `lines`. Only a model that has rules needs to give their `completions`.
    pub(crate) fn count(
        &mut self,
        schema: &Schema,
        cells: &[Encoded],
        lines: &[u64],
        completions: &[Completion],
    ) {
        let rows = || cells.chunks_exact(cells.len() / lines.len());
        for (completion, &line) in completions.iter().zip(lines) {
            completion.broken.iter().for_each(|&rule| self.broken.entry(rule).or_insert((0, line)).0 += 1);
        }
        self.blank_rows += rows().filter(|row| row.iter().all(|&cell| cell == Encoded::Gap)).count() as u64;
        for (column, unknown) in self.columns.iter_mut().zip(&mut self.unknown) {
            let Some(place) = column.place else { continue };
            let surrogate = schema.pair_of(place).map(|pair| pair.surrogate);
            *unknown += rows().filter(|row| matches!(row[place], Encoded::Unknown(_))).count() as u64;
            for (nth, row) in rows().enumerate().filter(|own| own.1[place] == Encoded::Gap) {
                let is_absent = |own: &Completion| {
                    !own.repeats.contains(&place)
                        && own.guesses.binary_search_by_key(&place, |guess| guess.0).is_err()
                };
                column.gaps += 1;
                if completions.get(nth).is_some_and(is_absent) {
                    self.absent += 1;
                } else if surrogate.is_some_and(|own| !row[own].number().is_nan()) {
                    column.corrected += 1;
                } else {
                    column.filled += 1;
                }
            }
        }
    }

    pub(crate) fn finish(mut self, model: &Model, out: &Path) -> Self {
        for own in self
            .columns
            .iter_mut()
            .filter(|own| own.corrected > 0 && own.place.is_some_and(|own| model.copies_surrogate(own)))
        {
            own.copied = std::mem::take(&mut own.corrected);
        }
        let unknown = self.columns.iter().zip(&self.unknown).filter(|&(_, &cells)| cells > 0);
        let unknown = Vec::from_iter(unknown.map(|(column, cells)| format!("{cells} in {}", column.name)));
        self.warn(&unknown, "Cells with a label that is unknown to the model, because it was unseen or too rare in training, are kept as written");
        let broken = model.rules().enumerate().filter_map(|(place, rule)| {
            let &(rows, line) = self.broken.get(&place)?;
            Some(format!("Recorded cells break the rule for {rule} in {rows} of the rows, from line {line}, and are kept. Check them, or the rule."))
        });
        self.warnings.extend(broken);
        if self.blank_rows > 0 {
            self.warnings.push(format!(
                "Rows with nothing recorded in any modelled column are filled from the population alone: {}.",
                self.blank_rows
            ));
        }
        self.files.push(("Completed table", out.to_owned()));
        self
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = |count: fn(&ColumnSummary) -> u64| self.columns.iter().map(count).sum::<u64>();
        let copied = Some(total(|own| own.copied))
            .filter(|&own| own > 0)
            .map_or(String::new(), |own| format!(", {own} copied uncorrected"));
        writeln!(
            f,
            "{} rows: {} cells filled, {} values corrected{copied}.",
            self.rows,
            total(|own| own.filled),
            total(|own| own.corrected)
        )?;
        if self.absent > 0 {
            writeln!(f, "{} cells do not apply, and stay empty.", self.absent)?;
        }
        self.findings.iter().try_for_each(|finding| writeln!(f, "{finding}"))?;
        let passed = self.columns.iter().filter(|own| !own.name.is_empty());
        let passed = Vec::from_iter(passed.filter_map(|own| Some(format!("{} ({})", own.name, own.passed?))));
        if !passed.is_empty() {
            writeln!(f, "Passed through untouched: {}.", listing(&passed))?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "Warning: {warning}"))?;
        self.files.iter().try_for_each(|(what, path)| writeln!(f, "{what}: {}", path.display()))
    }
}
