//! What completing a table did, for its user.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::{Completion, Model};
use htree_report::listing;
use htree_support::mistake;

use crate::table::{Binding, Doubt, Encoded, Role, SchemaIndex};

/// The refits that a warning advises: one for each draw, within these bounds.
const FEWEST_REFITS: usize = 2;
const MOST_REFITS: usize = 100;

/// Counts and warnings about a completed table. It stays at the site.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// The table's rows.
    pub rows: usize,
    /// Gaps that were filled, outside gold columns.
    pub filled: u64,
    /// Gold values that were written.
    pub corrected: u64,
    /// What the user should look at.
    pub warnings: Vec<String>,
    /// How accurate the guesses are at this site.
    pub(crate) findings: Vec<String>,
    /// Columns that were passed through, and why.
    pub(crate) passed: Vec<String>,
    /// The schema's columns that the completed table has, each with its gaps.
    pub(crate) gaps: Vec<(SchemaIndex, u64)>,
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
    pub(crate) fn new(binding: &Binding, model: &Model, written: Vec<SchemaIndex>) -> Result<Self> {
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
        let passed = table.columns.iter().filter_map(|column| match column.role {
            Role::Passed(reason) if !column.name().is_empty() => {
                Some(format!("{} ({reason})", column.name()))
            }
            _ => None,
        });
        let mut summary = Self {
            rows: table.rows,
            passed: passed.collect(),
            warnings: Doubt::grouped(
                [table.doubts(), binding.doubts(), table.doubts_about(model.found_rules())].concat(),
            )
            .iter()
            .map(Doubt::to_string)
            .collect(),
            unknown: vec![0; written.len()],
            gaps: written.into_iter().map(|column| (column, 0)).collect(),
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
    pub(crate) fn count(&mut self, cells: &[Encoded], lines: &[u64], completions: &[Completion]) {
        let rows = || cells.chunks_exact(cells.len() / lines.len());
        for (completion, &line) in completions.iter().zip(lines) {
            completion.broken.iter().for_each(|&rule| self.broken.entry(rule).or_insert((0, line)).0 += 1);
        }
        self.blank_rows += rows().filter(|row| row.iter().all(|&cell| cell == Encoded::Gap)).count() as u64;
        for ((column, gaps), unknown) in self.gaps.iter_mut().zip(&mut self.unknown) {
            let is_absent = |(row, own): &(&[Encoded], &Completion)| {
                row[column.0] == Encoded::Gap
                    && !own.repeats.contains(&column.0)
                    && own.guesses.binary_search_by_key(&column.0, |guess| guess.0).is_err()
            };
            let absent = rows().zip(completions).filter(is_absent).count() as u64;
            *unknown += rows().filter(|row| matches!(row[column.0], Encoded::Unknown(_))).count() as u64;
            *gaps += rows().filter(|row| row[column.0] == Encoded::Gap).count() as u64 - absent;
            self.absent += absent;
        }
    }

    pub(crate) fn finish(mut self, binding: &Binding, model: &Model, out: &Path) -> Self {
        for &(column, gaps) in &self.gaps {
            *if binding.is_gold(column) { &mut self.corrected } else { &mut self.filled } += gaps;
        }
        let unknown = self.gaps.iter().zip(&self.unknown).filter(|&(_, &cells)| cells > 0);
        let unknown: Vec<String> = unknown
            .map(|(&(column, _), cells)| format!("{cells} in {}", binding.known(column).name()))
            .collect();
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
        writeln!(
            f,
            "{} rows: {} cells filled, {} values corrected.",
            self.rows, self.filled, self.corrected
        )?;
        if self.absent > 0 {
            writeln!(f, "{} cells do not apply, and stay empty.", self.absent)?;
        }
        self.findings.iter().try_for_each(|finding| writeln!(f, "{finding}"))?;
        if !self.passed.is_empty() {
            writeln!(f, "Passed through untouched: {}.", listing(&self.passed))?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "Warning: {warning}"))?;
        self.files.iter().try_for_each(|(what, path)| writeln!(f, "{what}: {}", path.display()))
    }
}
