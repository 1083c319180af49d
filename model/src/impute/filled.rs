//! A whole table's completions, in little memory.

use std::collections::BTreeMap;

use super::{Completion, Guess, Model, Place};
use crate::data::Rows;
use crate::error::Error;

/// Where a row's guesses lie among all.
#[derive(Clone, Copy, Default)]
struct Entry {
    first: usize,
    count: u32,
    subgroup: u32,
}

/// What [`Model::complete`] or [`Model::draw`] gives, at the precision of a cell and in a tenth of the memory.
///
/// A patient's rows must be filled together, so a table of patients cannot be filled a part at a time.
pub struct Filled {
    entries: Vec<Entry>,
    columns: Vec<u16>,
    values: Vec<f32>,
    /// For each value, if they are kept: standard deviation and interval, or a label's probability.
    spreads: Vec<[f32; 3]>,
    /// The broken rules and the repeats, of the rows that have any.
    notes: BTreeMap<usize, [Vec<usize>; 2]>,
    is_continuous: Vec<bool>,
}

impl Filled {
    /// With best guesses, or with the draw at `place`. Unless it `keeps_spread`, each guess will claim to be certain.
    pub fn new(model: &Model, rows: &Rows, place: Option<Place>, keeps_spread: bool) -> Result<Self, Error> {
        let (columns, values, spreads, notes) = Default::default();
        let is_continuous = model.schema.columns.iter().map(|column| column.is_continuous()).collect();
        let mut all = Self {
            entries: vec![Entry::default(); rows.len()],
            columns,
            values,
            spreads,
            notes,
            is_continuous,
        };
        model.fill(rows, place, |row, Completion { guesses, subgroup, broken, repeats }| {
            all.entries[row as usize] =
                Entry { first: all.values.len(), count: guesses.len() as u32, subgroup: subgroup as u32 };
            all.notes.extend((broken.len() + repeats.len() > 0).then_some((row as usize, [broken, repeats])));
            for (column, guess) in guesses {
                all.columns.push(column as u16);
                all.values.push(guess.cell() as f32);
                let spread = match guess {
                    Guess::Number { sd, interval: (low, high), .. } => [sd, low, high],
                    Guess::Label { probability, .. } => [probability; 3],
                };
                all.spreads.extend(keeps_spread.then_some(spread.map(|own| own as f32)));
            }
        })?;
        Ok(all)
    }

    /// `None` if there is no such row.
    pub fn get(&self, row: usize) -> Option<Completion> {
        let &Entry { first, count, subgroup } = self.entries.get(row)?;
        let guess = |place: usize| {
            let (column, value) = (usize::from(self.columns[place]), f64::from(self.values[place]));
            let spread = self.spreads.get(place).map(|own| own.map(f64::from));
            let [sd, low, high] = spread.unwrap_or([0.0, value, value]);
            match self.is_continuous[column] {
                true => (column, Guess::Number { value, sd, interval: (low, high) }),
                false => (
                    column,
                    Guess::Label { label: value as usize, probability: spread.map_or(1.0, |own| own[0]) },
                ),
            }
        };
        let [broken, repeats] = self.notes.get(&row).cloned().unwrap_or_default();
        Some(Completion {
            guesses: (first..first + count as usize).map(guess).collect(),
            subgroup: subgroup as usize,
            broken,
            repeats,
        })
    }
}

/// Shows nothing, so that no value can reach a log.
impl std::fmt::Debug for Filled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Filled").finish_non_exhaustive()
    }
}
