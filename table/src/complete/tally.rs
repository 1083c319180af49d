//! Counts and warnings about what completing a table did.

use std::collections::BTreeMap;

use anyhow::Result;
use htree_model::{Completion, Model, Schema};
use htree_support::listing::listing;
use htree_support::mistake;

use super::layout::{ColumnGroup, OutputLayout};
use crate::diagnostics::Doubt;
use crate::encode::{Binding, EncodedCell};
use crate::infer::{ColumnRole, TableColumn};

/// The refits that a warning advises: one for each draw, within these bounds.
const FEWEST_REFITS: usize = 2;
const MOST_REFITS: usize = 100;

/// Counts and warnings about a completed table.
#[derive(Clone, Debug, Default)]
pub struct CompletionTally {
    /// The number of the table's rows.
    pub rows: usize,
    /// The table's columns, and then the gold columns that were appended.
    pub columns: Vec<ColumnTally>,
    /// How many empty cells do not apply, and stay empty.
    pub inapplicable: u64,
    /// What the user should look at, beginning with the doubts about the table.
    pub warnings: Vec<String>,
    blank_rows: u64,
    /// For each rule that recorded cells break, how many rows break it and the line of the first.
    broken: BTreeMap<usize, (u64, u64)>,
}

/// What was done with one column.
#[derive(Clone, Debug, Default)]
pub struct ColumnTally {
    /// Its name in the study.
    pub name: String,
    /// Its place in the model's schema, if its missing values are imputed.
    pub place: Option<usize>,
    /// Why it is passed through, if it is not modelled.
    pub passed: Option<&'static str>,
    /// How many of its values were missing.
    pub missing: u64,
    /// How many were imputed without a surrogate to go by.
    pub imputed: u64,
    /// In a gold column, how many got the surrogate's measurement with a correction.
    pub corrected: u64,
    /// In a gold column, how many got the surrogate's measurement as it stands.
    pub copied: u64,
    /// The kinds of doubt about it, in a few words each.
    pub doubts: Vec<&'static str>,
    /// How many cells hold a category that the model does not know.
    unknown: u64,
}

impl CompletionTally {
    /// A tally without counts, which has the warnings that need no pass. Fails if the table has none of the model's columns.
    pub(super) fn new(OutputLayout { binding, groups, .. }: &OutputLayout, model: &Model) -> Result<Self> {
        let Binding { table, schema, .. } = binding;
        let absent = binding.known_columns().filter(|&(column, known)| {
            known.is_recorded() && !binding.is_gold(column) && !table.has_column(known.name())
        });
        let absent: Vec<String> = absent.map(|(_, known)| known.name().to_owned()).collect();
        if binding.bound_columns().next().is_none() {
            return Err(mistake!(
                "{} has none of the model's columns ({}); check that the file and the model belong together",
                table.name(),
                listing(&absent)
            ));
        }
        let unrecorded =
            schema.columns().iter().filter(|known| !known.is_recorded() && table.has_column(known.name()));
        let unrecorded: Vec<String> = unrecorded.map(|known| known.name().to_owned()).collect();
        let doubts = Doubt::grouped(
            [table.doubts(), binding.doubts(), table.doubts_about(model.found_rules())].concat(),
        );
        let describe = |group: &ColumnGroup| {
            let (column, in_schema) =
                (group.origin.in_table().map(|index| table.column(index)), group.origin.in_schema());
            let name = column
                .map(TableColumn::name)
                .or(in_schema.map(|index| binding.known(index).name()))
                .unwrap_or_default();
            ColumnTally {
                name: name.to_owned(),
                place: in_schema.map(|index| index.0),
                passed: if let Some(ColumnRole::Passed(reason)) = column.map(TableColumn::role) {
                    Some(reason)
                } else {
                    None
                },
                missing: column.filter(|_| in_schema.is_none()).map_or(0, TableColumn::missing_count),
                doubts: doubts.iter().filter_map(|doubt| doubt.title_for(name)).collect(),
                ..ColumnTally::default()
            }
        };
        let mut tally = Self {
            rows: table.rows,
            columns: groups.iter().map(describe).collect(),
            warnings: doubts.iter().map(Doubt::to_string).collect(),
            ..Self::default()
        };
        tally.warn(&unrecorded, "These columns were empty at every site, or too rarely recorded to learn from, and stay as they are");
        tally.warn(&absent, "The model knows columns that this file lacks, and treats them as missing");
        let key = Vec::from_iter(schema.patient().filter(|_| table.patients.is_none()).map(String::from));
        tally.warn(
            &key,
            "Each row is taken for a patient, because this file lacks the column that says whose it is",
        );
        tally.warnings.extend(model.doubt_about_privacy().map(String::from));
        Ok(tally)
    }

    fn warn(&mut self, columns: &[String], text: &str) {
        if !columns.is_empty() {
            self.warnings.push(format!("{text}: {}.", listing(columns)));
        }
    }

    /// Warns if so many `draws` from the `model` vary too little for Rubin's rules.
    pub(super) fn warn_about_draws(&mut self, model: &Model, draws: usize) {
        self.warnings.extend(model.doubt_about_draws().map(String::from));
        let refits = model.refit_count();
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

    /// Counts the rows on these `lines`. Only a model that has rules needs to give their `completions`.
    pub(super) fn count(
        &mut self,
        schema: &Schema,
        cells: &[EncodedCell],
        lines: &[u64],
        completions: &[Completion],
    ) {
        let rows = || cells.chunks_exact(cells.len() / lines.len());
        for (completion, &line) in completions.iter().zip(lines) {
            completion.broken.iter().for_each(|&rule| self.broken.entry(rule).or_insert((0, line)).0 += 1);
        }
        self.blank_rows +=
            rows().filter(|row| row.iter().all(|&cell| cell == EncodedCell::Missing)).count() as u64;
        for column in &mut self.columns {
            let Some(place) = column.place else { continue };
            let surrogate = schema.pair_of(place).map(|pair| pair.surrogate);
            let is_inapplicable = |completion: &Completion| {
                !completion.repeats.contains(&place)
                    && completion.guesses.binary_search_by_key(&place, |&(imputed, _)| imputed).is_err()
            };
            column.unknown +=
                rows().filter(|row| matches!(row[place], EncodedCell::Unknown(_))).count() as u64;
            for (nth, row) in rows().enumerate().filter(|(_, row)| row[place] == EncodedCell::Missing) {
                column.missing += 1;
                if completions.get(nth).is_some_and(is_inapplicable) {
                    self.inapplicable += 1;
                } else if surrogate.is_some_and(|surrogate| !row[surrogate].number().is_nan()) {
                    column.corrected += 1;
                } else {
                    column.imputed += 1;
                }
            }
        }
    }

    /// Adds the warnings that rest on the counts.
    pub(super) fn finish(mut self, model: &Model) -> Self {
        for column in &mut self.columns {
            if column.corrected > 0 && column.place.is_some_and(|place| model.copies_surrogate(place)) {
                column.copied = std::mem::take(&mut column.corrected);
            }
        }
        let unknown = self.columns.iter().filter(|column| column.unknown > 0);
        let unknown = Vec::from_iter(unknown.map(|column| format!("{} in {}", column.unknown, column.name)));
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
        self
    }
}
