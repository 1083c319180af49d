//! A whole table's completions, in little memory.

use std::collections::BTreeMap;

use super::completion::{Completion, Guess};
use crate::data::Schema;

/// Where a row's guesses lie among all.
#[derive(Clone, Copy, Default)]
struct Entry {
    first: usize,
    count: u32,
    subgroup: u32,
}

/// What [`Model::complete`](crate::Model::complete) or [`Model::draw`](crate::Model::draw) gives, at the precision of a cell
/// and in a tenth of the memory.
///
/// A patient's rows must be filled together, so a table of patients cannot be filled a part at a time.
pub struct Filled {
    entries: Vec<Entry>,
    columns: Vec<u16>,
    values: Vec<f32>,
    /// For each value, if they are kept: a number's standard deviation and interval, or a category's probability.
    spreads: Option<Vec<[f32; 3]>>,
    /// The broken rules and the repeats, of the rows that have any.
    notes: BTreeMap<usize, [Vec<usize>; 2]>,
    is_continuous: Vec<bool>,
}

impl Filled {
    /// Room for so many `rows`, none of which has a guess yet.
    pub(crate) fn empty(schema: &Schema, rows: usize, keeps_spread: bool) -> Self {
        Self {
            entries: vec![Entry::default(); rows],
            columns: Vec::new(),
            values: Vec::new(),
            spreads: keeps_spread.then(Vec::new),
            notes: BTreeMap::new(),
            is_continuous: schema.columns.iter().map(|column| column.is_continuous()).collect(),
        }
    }

    pub(crate) fn insert(
        &mut self,
        row: usize,
        Completion { guesses, subgroup, broken, repeats }: Completion,
    ) {
        self.entries[row] =
            Entry { first: self.values.len(), count: guesses.len() as u32, subgroup: subgroup as u32 };
        self.notes.extend((broken.len() + repeats.len() > 0).then_some((row, [broken, repeats])));
        for (column, guess) in guesses {
            self.columns.push(column as u16);
            self.values.push(guess.cell() as f32);
            let Some(spreads) = &mut self.spreads else { continue };
            spreads.push(match guess {
                Guess::Number { sd, interval: (low, high), .. } => [sd as f32, low as f32, high as f32],
                Guess::Label { probability, .. } => [probability as f32; 3],
            });
        }
    }

    /// `None` if there is no such row.
    pub fn get(&self, row: usize) -> Option<Completion> {
        let &Entry { first, count, subgroup } = self.entries.get(row)?;
        let guess = |place: usize| {
            let (column, value) = (usize::from(self.columns[place]), f64::from(self.values[place]));
            let spread = self.spreads.as_ref().map(|spreads| spreads[place].map(f64::from));
            let guess = match (self.is_continuous[column], spread) {
                (true, Some([sd, low, high])) => Guess::Number { value, sd, interval: (low, high) },
                (true, None) => Guess::certain_number(value),
                (false, Some([probability, ..])) => Guess::Label { label: value as usize, probability },
                (false, None) => Guess::certain_category(value as usize),
            };
            (column, guess)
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
