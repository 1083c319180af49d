//! One line of the completed table.

use std::fmt::Write;

use anyhow::Result;
use htree_model::Guess;

use super::{Writer, foreign_text, own_text};
use crate::read::{Batch, FileIndex};
use crate::table::{Encoded, SchemaIndex};

/// A standard deviation gets this many more decimals than its value.
const FURTHER_SD_DECIMALS: usize = 2;
const PROBABILITY_DECIMALS: usize = 4;
/// Nothing before a number, and nothing after it.
const BARE: [&str; 2] = ["", ""];

/// One row of a batch, and what is written into it.
pub(super) struct Row<'a> {
    pub(super) batch: &'a Batch,
    pub(super) in_batch: usize,
    pub(super) cells: &'a [Encoded],
    pub(super) guesses: &'a [(usize, Guess)],
    /// The gaps that repeat the text of this patient's other rows.
    pub(super) repeats: Option<(u32, &'a [usize])>,
    /// `.imp` and `.id`, in the long layout.
    pub(super) number: Option<[usize; 2]>,
    pub(super) subgroup: Option<usize>,
}

impl Row<'_> {
    fn guess(&self, column: SchemaIndex) -> Option<Guess> {
        let found = self.guesses.binary_search_by_key(&column.0, |&(column, _)| column).ok()?;
        Some(self.guesses[found].1)
    }
}

/// A draw below a small limit can have more than its column.
fn decimals_of(value: f64) -> usize {
    (value as f32).to_string().split_once('.').map_or(0, |(_, fraction)| fraction.len())
}

impl Writer<'_> {
    fn write_guess(
        &self,
        out: &mut csv::Writer<Vec<u8>>,
        text: &mut String,
        column: SchemaIndex,
        guess: Guess,
        (has_spread, least_decimals): (bool, usize),
    ) -> Result<()> {
        let (known, bound) = (self.binding.known(column), self.binding.bound(column));
        let mut number =
            |out: &mut csv::Writer<Vec<u8>>, value: f64, decimals: usize, [before, after]: [&str; 2]| {
                text.clear();
                write!(text, "{before}{value:.decimals$}{after}")?;
                anyhow::Ok(out.write_field(&*text)?)
            };
        match guess {
            Guess::Number { value, sd, interval: (low, high), .. } => {
                let own = |value| bound.map_or((value, sd, 0), |bound| bound.column.in_own_unit(value, sd));
                let ((value, sd, finer), (low, ..), (high, ..)) = (own(value), own(low), own(high));
                let decimals = known.decimals().max(least_decimals).saturating_add_signed(finer);
                number(out, value, decimals, bound.map_or(BARE, |bound| bound.column.unit()))?;
                let spread = [(sd, decimals + FURTHER_SD_DECIMALS), (low, decimals), (high, decimals)];
                spread
                    .into_iter()
                    .filter(|_| has_spread)
                    .try_for_each(|(value, decimals)| number(out, value, decimals, BARE))
            }
            Guess::Label { label, probability, .. } => {
                match bound.and_then(|bound| bound.own_spelling(label)) {
                    Some(own) => out.write_field(&*own_text(self.binding.table, self.target, own.into()))?,
                    None => out.write_field(&*foreign_text(
                        self.target,
                        &known.labels().unwrap_or_default()[label],
                    ))?,
                }
                if has_spread { number(out, probability, PROBABILITY_DECIMALS, BARE) } else { Ok(()) }
            }
        }
    }

    pub(super) fn write_row(
        &self,
        out: &mut csv::Writer<Vec<u8>>,
        text: &mut String,
        row: Row,
    ) -> Result<()> {
        row.number.into_iter().flatten().try_for_each(|number| out.write_field(number.to_string()))?;
        for output in &self.outputs {
            let mark = |out: &mut csv::Writer<Vec<u8>>, is_filled: bool| {
                if output.is_marked { out.write_field(if is_filled { "1" } else { "0" }) } else { Ok(()) }
            };
            // Among draws, a censored result must be a number or nothing, or the column would be read as text.
            let is_censored = |column: &SchemaIndex| {
                row.number.is_some() && matches!(row.cells[column.0], Encoded::Censored(_))
            };
            let gap = output
                .origin
                .in_schema()
                .filter(|column| row.cells[column.0] == Encoded::Gap || is_censored(column));
            if let Some(column) = gap
                && let Some(guess) = row.guess(column)
            {
                let may_be_finer = row.number.is_some()
                    && self.binding.bound(column).is_some_and(|own| own.column.has_limits());
                let decimals = if may_be_finer { decimals_of(guess.cell()) } else { 0 };
                self.write_guess(out, text, column, guess, (!output.spread.is_empty(), decimals))?;
                mark(out, true)?;
                continue;
            }
            // However the file spells a gap, statistical programs read an empty cell as one.
            let recorded = output.origin.in_file().filter(|_| gap.is_none());
            let plain = |column: FileIndex| {
                let table = self.binding.table;
                own_text(table, self.target, table[column].plain(row.batch.cell(row.in_batch, column)))
            };
            let repeated = gap.zip(row.repeats).filter(|(column, own)| own.1.contains(&column.0));
            let repeated = repeated.and_then(|(column, (patient, _))| self.remarks.get(&(patient, column.0)));
            let is_filled = repeated.is_some();
            let repeated = repeated
                .map_or("".into(), |text| own_text(self.binding.table, self.target, text.as_str().into()));
            out.write_field(&*recorded.map_or(repeated, plain))?;
            output.spread.iter().try_for_each(|_| out.write_field(""))?;
            mark(out, is_filled)?;
        }
        Ok(out.write_record(row.subgroup.map(|subgroup| subgroup.to_string()))?)
    }
}
