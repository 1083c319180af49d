//! What a sheet shows besides its values. Rows and columns are counted from 0.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Result, ensure};

use super::limits::MAX_ROWS;
use crate::read::fault::MAX_CELLS;

/// A format of fewer digits lines up measurements, and makes no code of them.
const FEWEST_DIGITS: usize = 3;
const LONGEST_PATTERN: usize = 40;

/// A row and a column.
pub(super) type Position = (u32, u32);

#[derive(Default)]
pub(super) struct Appearance {
    pub(super) hiding: Hiding,
    /// For a merged cell, its last row.
    pub(super) merged: HashMap<Position, u32>,
    pub(super) patterns: HashMap<Position, CodePattern>,
    /// Formulas whose value was never stored.
    pub(super) uncalculated: HashSet<Position>,
}

#[derive(Default)]
pub(super) struct Hiding {
    rows: Vec<bool>,
    columns: Vec<bool>,
    /// Bounds the work that a file can ask for.
    marked: usize,
}

/// A format such as `00000000` or `000-00-0000`, which shows a whole number as a code.
#[derive(Clone)]
pub(super) struct CodePattern(Rc<str>);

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

impl CodePattern {
    pub(super) fn of(format: &str) -> Option<Self> {
        let pattern = format.split(';').next()?.replace(['\\', '"'], "");
        let is_code = pattern.len() <= LONGEST_PATTERN
            && pattern.matches('0').count() >= FEWEST_DIGITS
            && pattern.bytes().all(|byte| b"0-".contains(&byte));
        is_code.then(|| Self(pattern.into()))
    }

    /// Digits for which the pattern has no place stand before it.
    pub(super) fn show(&self, digits: &str) -> String {
        let mut digits = digits.chars().rev();
        let fill = |place| if place == '0' { digits.next().unwrap_or('0') } else { place };
        let shown: Vec<char> = self.0.chars().rev().map(fill).collect();
        digits.rev().chain(shown.into_iter().rev()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::CodePattern;

    #[test]
    fn a_pattern_of_zeros_shows_a_code() {
        let show = |format, digits| CodePattern::of(format).map(|pattern| pattern.show(digits));
        assert_eq!(show("00000000", "1234").unwrap(), "00001234");
        assert_eq!(show("000\\-00;@", "1234").unwrap(), "012-34");
        assert_eq!(show("000", "12345").unwrap(), "12345");
        assert!(["0", "0.00", "#,##0", "General"].iter().all(|format| show(format, "1").is_none()));
    }
}
