//! A table's first rows, which show whether rows that agree in one column agree in another.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::spec::ColumnSpec;
use crate::read::{Batch, DecimalMark, TableIndex};

/// Even in random order, a column with as many categories as are allowed repeats within so many rows.
const MOST_ROWS: usize = 4 * htree_model::MAX_LABELS;
/// A wide table gets fewer rows.
const MOST_CELLS: usize = 1 << 22;
/// A table with one row for each measurement has no more columns.
const MOST_NUMBER_COLUMNS: usize = 64;
const MISSING: u32 = 0;
/// A column is fixed if it changes at most this share as often as it would by chance,
const SLIPS: f64 = 0.1;
/// and chance would change it at least so many times.
const FEWEST_CHANCES: f64 = 8.0;

/// The first rows, column by column.
pub(crate) struct FirstRows {
    hashes: Vec<Vec<u32>>,
    /// Each cell's number, or NaN. It is empty for a wide table.
    numbers: Vec<Vec<f32>>,
}

/// The rows that have a value in some column, grouped by that value.
pub(crate) struct Groups<'a> {
    table: &'a FirstRows,
    /// Each row's value and its number, sorted.
    rows: Vec<(u32, usize)>,
}

impl FirstRows {
    pub(crate) fn new(width: usize) -> Self {
        Self {
            hashes: vec![Vec::new(); width],
            numbers: vec![Vec::new(); if width <= MOST_NUMBER_COLUMNS { width } else { 0 }],
        }
    }

    pub(crate) fn add(&mut self, batch: &Batch, specs: &[ColumnSpec]) {
        let most = MOST_ROWS.min(MOST_CELLS / self.hashes.len().max(1));
        for (column, (hashes, spec)) in self.hashes.iter_mut().zip(specs).enumerate() {
            let hash = |row| match batch.cell(row, TableIndex(column)).trim().text {
                text if spec.missing_codes.contains(text) => MISSING,
                text => (FixedState::default().hash_one(text) as u32).max(MISSING + 1),
            };
            hashes.extend((0..batch.lines.len()).take(most - hashes.len()).map(hash));
        }
        for (column, (numbers, hashes)) in self.numbers.iter_mut().zip(&self.hashes).enumerate() {
            let number = |(row, &hash): (usize, &u32)| {
                let cell = Some(batch.cell(row, TableIndex(column)).trim()).filter(|_| hash != MISSING);
                cell.and_then(|cell| cell.number_preferring(DecimalMark::Point))
                    .map_or(f32::NAN, |number| number as f32)
            };
            numbers.extend(hashes[numbers.len()..].iter().enumerate().map(number));
        }
    }

    /// Whether it has kept the numbers of the cells.
    pub(crate) fn has_numbers(&self) -> bool {
        !self.numbers.is_empty()
    }

    pub(crate) fn grouped_by(&self, column: TableIndex) -> Groups<'_> {
        let mut rows: Vec<_> =
            self.hashes[column.0].iter().copied().zip(0..).filter(|&(hash, _)| hash != MISSING).collect();
        rows.sort_unstable();
        Groups { table: self, rows }
    }
}

/// How many of `cells` differ from the commonest.
fn dissenters(cells: &mut [u32]) -> usize {
    cells.sort_unstable();
    cells.len() - cells.chunk_by(u32::eq).map(<[u32]>::len).max().unwrap_or(0)
}

impl Groups<'_> {
    fn iter(&self) -> impl Iterator<Item = &[(u32, usize)]> {
        self.rows.chunk_by(|a, b| a.0 == b.0)
    }

    pub(crate) fn count(&self) -> usize {
        self.iter().count()
    }

    /// Whether most rows are in groups of fewer than so many `rows`.
    pub(crate) fn are_mostly_smaller_than(&self, rows: usize) -> bool {
        2 * self.iter().map(<[_]>::len).filter(|&size| size < rows).sum::<usize>() > self.rows.len()
    }

    /// For each group, the numbers that its rows hold in a `column`. The table [must have those](FirstRows::has_numbers).
    pub(crate) fn numbers_in(&self, column: TableIndex) -> impl Iterator<Item = Vec<f64>> {
        let numbers = &self.table.numbers[column.0];
        self.iter().map(|group| {
            group.iter().map(|&(_, row)| f64::from(numbers[row])).filter(|number| !number.is_nan()).collect()
        })
    }

    /// Whether `column` differs between groups, and stays the same within each.
    pub(crate) fn fix(&self, column: TableIndex) -> bool {
        let (hashes, mut cells) = (&self.table.hashes[column.0], Vec::with_capacity(self.rows.len()));
        let (mut repeats, mut changes) = (0, 0);
        for group in self.iter() {
            let start = cells.len();
            cells.extend(group.iter().map(|&(_, row)| hashes[row]).filter(|&hash| hash != MISSING));
            repeats += (cells.len() - start).saturating_sub(1);
            changes += dissenters(&mut cells[start..]);
            if changes as f64 > SLIPS * self.rows.len() as f64 {
                return false;
            }
        }
        let chances = repeats as f64 * dissenters(&mut cells) as f64 / cells.len().max(1) as f64;
        chances >= FEWEST_CHANCES && changes as f64 <= SLIPS * chances
    }
}
