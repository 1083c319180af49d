//! One row of the completed table, cell by cell.

use anyhow::Result;
use foldhash::HashMap;
use htree_model::Guess;

use super::layout::OutputLayout;
use super::sink::{CompletedCell, Text};
use crate::encode::{EncodedCell, SchemaIndex};
use crate::read::Batch;

/// A standard deviation gets this many more decimals than its value.
const FURTHER_SD_DECIMALS: usize = 2;
const PROBABILITY_DECIMALS: usize = 4;
/// Nothing before a number, and nothing after it.
const BARE: [&str; 2] = ["", ""];

/// One row of a batch, and what the model adds to it.
pub(super) struct CompletedRow<'a> {
    pub(super) layout: &'a OutputLayout<'a>,
    /// By patient and column, a limit or a rare category that missing values may have to repeat.
    pub(super) remarks: &'a HashMap<(u32, usize), String>,
    pub(super) batch: &'a Batch,
    pub(super) in_batch: usize,
    pub(super) cells: &'a [EncodedCell],
    pub(super) imputed: &'a [(usize, Guess)],
    /// The row's patient, and the columns that repeat the text of that patient's other rows.
    pub(super) repeats: Option<(u32, &'a [usize])>,
    /// `.imp` and `.id`, in the long layout.
    pub(super) indices: Option<[usize; 2]>,
    pub(super) subgroup: Option<usize>,
}

/// The decimals that `value` has as a cell. A draw below a small limit can have more than its column.
fn decimals_of(value: f64) -> usize {
    (value as f32).to_string().split_once('.').map_or(0, |(_, fraction)| fraction.len())
}

impl CompletedRow<'_> {
    /// Hands each of the row's cells to `push`, in the order of the layout's columns.
    pub(super) fn emit(&self, mut push: impl FnMut(CompletedCell) -> Result<()>) -> Result<()> {
        self.indices.into_iter().flatten().try_for_each(|index| push(CompletedCell::Index(index)))?;
        for group in &self.layout.groups {
            let unknown = group.origin.in_schema().filter(|&column| self.is_unknown(column));
            let is_imputed = if let Some(column) = unknown
                && let Some(imputed) = self.imputed_in(column)
            {
                self.emit_imputed(column, imputed, !group.spread.is_empty(), &mut push)?;
                true
            } else {
                let repeated = unknown.and_then(|column| self.repeated_in(column));
                // However the table spells a missing value, statistical programs read an empty cell as one.
                push(match (group.origin.in_table().filter(|_| unknown.is_none()), repeated) {
                    (Some(column), _) => CompletedCell::Recorded {
                        column: self.layout.binding.table.column(column),
                        cell: self.batch.cell(self.in_batch, column),
                    },
                    (None, Some(text)) => CompletedCell::Text(Text::FromTable(text)),
                    (None, None) => CompletedCell::Empty,
                })?;
                group.spread.iter().try_for_each(|_| push(CompletedCell::Empty))?;
                repeated.is_some()
            };
            if group.is_marked {
                push(CompletedCell::ImputedFlag(is_imputed))?;
            }
        }
        self.subgroup.map_or(Ok(()), |subgroup| push(CompletedCell::Index(subgroup)))
    }

    /// Whether a cell is to be imputed. Among draws a censored result is too: it must be a number or nothing, or its
    /// column would be read as text.
    #[inline]
    fn is_unknown(&self, column: SchemaIndex) -> bool {
        match self.cells[column.0] {
            EncodedCell::Missing => true,
            EncodedCell::Censored(_) => self.indices.is_some(),
            EncodedCell::Value(_) | EncodedCell::Unknown(_) => false,
        }
    }

    fn imputed_in(&self, column: SchemaIndex) -> Option<Guess> {
        let found = self.imputed.binary_search_by_key(&column.0, |&(column, _)| column).ok()?;
        Some(self.imputed[found].1)
    }

    fn repeated_in(&self, column: SchemaIndex) -> Option<&str> {
        let (patient, _) = self.repeats.filter(|(_, columns)| columns.contains(&column.0))?;
        self.remarks.get(&(patient, column.0)).map(String::as_str)
    }

    /// Pushes an imputed value in the site's unit or spelling, and then its spread if it `has_spread`.
    fn emit_imputed(
        &self,
        column: SchemaIndex,
        imputed: Guess,
        has_spread: bool,
        push: &mut impl FnMut(CompletedCell) -> Result<()>,
    ) -> Result<()> {
        let (known, bound) = (self.layout.binding.known(column), self.layout.binding.bound(column));
        let bare = |value, decimals| CompletedCell::Number { value, decimals, unit: BARE };
        match imputed {
            Guess::Number { value, sd, interval: (low, high), .. } => {
                let may_be_finer =
                    self.indices.is_some() && bound.is_some_and(|bound| bound.column.has_limits());
                let least_decimals = if may_be_finer { decimals_of(value) } else { 0 };
                let convert =
                    |value| bound.map_or((value, sd, 0), |bound| bound.column.in_site_unit(value, sd));
                let ((value, sd, finer), (low, ..), (high, ..)) =
                    (convert(value), convert(low), convert(high));
                let decimals = known.decimals().max(least_decimals).saturating_add_signed(finer);
                push(CompletedCell::Number {
                    value,
                    decimals,
                    unit: bound.map_or(BARE, |bound| bound.column.unit()),
                })?;
                let spread =
                    [bare(sd, decimals + FURTHER_SD_DECIMALS), bare(low, decimals), bare(high, decimals)];
                spread.into_iter().filter(|_| has_spread).try_for_each(push)
            }
            Guess::Label { label, probability, .. } => {
                push(CompletedCell::Text(match bound.and_then(|bound| bound.site_spelling(label)) {
                    Some(spelling) => Text::FromTable(spelling),
                    None => Text::FromModel(&known.labels().unwrap_or_default()[label]),
                }))?;
                if has_spread { push(bare(probability, PROBABILITY_DECIMALS)) } else { Ok(()) }
            }
        }
    }
}
