//! What a sheet shows besides its values. Rows and columns are counted from 0.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use anyhow::{Result, ensure};

use super::limits::MAX_ROWS;
use super::number_format::NumberFormat;
use crate::read::conventions::Conventions;
use crate::read::fault::MAX_CELLS;

/// A row and a column.
pub(super) type Position = (u32, u32);

#[derive(Default)]
pub(super) struct Appearance {
    pub(super) hiding: Hiding,
    /// For a merged cell, its last row.
    pub(super) merged: HashMap<Position, u32>,
    pub(super) formats: HashMap<Position, NumberFormat>,
    /// The whole numbers that are stored with more digits than a float holds.
    pub(super) long_numbers: HashMap<Position, String>,
    /// Formulas whose value was never stored.
    pub(super) uncalculated: HashSet<Position>,
    /// Formulas that have stored a zero or nothing, as a program does that cannot calculate.
    pub(super) placeholders: HashSet<Position>,
    /// The columns in which a formula has stored anything else.
    pub(super) calculated_columns: HashSet<u32>,
}

impl Appearance {
    /// What counts of it by these `conventions`, once the whole sheet has been seen. A placeholder beside true results is one of them.
    pub(super) fn settled(mut self, conventions: Conventions) -> Self {
        if conventions.is_current() {
            self.uncalculated.extend(
                self.placeholders.drain().filter(|(_, column)| !self.calculated_columns.contains(column)),
            );
        } else {
            self.formats.retain(|_, format| !matches!(format, NumberFormat::Percentage));
        }
        self
    }
}

#[derive(Default)]
pub(super) struct Hiding {
    rows: Vec<bool>,
    columns: Vec<bool>,
    /// Bounds the work that a file can ask for.
    marked: usize,
}

fn mark(flags: &mut Vec<bool>, range: Range<u32>, most: usize) -> usize {
    let range = range.start as usize..most.min(range.end as usize);
    flags.resize(flags.len().max(range.end), false);
    flags.get_mut(range.clone()).unwrap_or_default().fill(true);
    range.len()
}

impl Hiding {
    fn count(&mut self, marked: usize) -> Result<()> {
        self.marked += marked;
        ensure!(self.marked <= 2 * MAX_ROWS as usize, "it hides more than any sheet has");
        Ok(())
    }

    pub(super) fn hide_rows(&mut self, rows: Range<u32>) -> Result<()> {
        let marked = mark(&mut self.rows, rows, MAX_ROWS as usize);
        self.count(marked)
    }

    pub(super) fn hide_columns(&mut self, columns: Range<u32>) -> Result<()> {
        let marked = mark(&mut self.columns, columns, MAX_CELLS);
        self.count(marked)
    }

    pub(super) fn has_row(&self, row: u32) -> bool {
        self.rows.get(row as usize) == Some(&true)
    }

    pub(super) fn has_column(&self, column: usize) -> bool {
        self.columns.get(column) == Some(&true)
    }
}
