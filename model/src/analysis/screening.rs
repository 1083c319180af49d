//! The rows of a site that the disclosure rule lets into a regression.
//!
//! Leaving out rows by their terms does not bias a regression, but leaving them out by their outcome does.
//! So a site with too few of one outcome adds nothing at all, which spares the slopes if not the intercept.

use super::Formula;
use crate::data::{ColumnIndex, Kind, Rows, Schema};
use crate::math::glm::Family;
use crate::sums::{Ledger, RowSet, Screened};

/// A site's table in one or more versions, which differ in how its gaps are filled.
pub(crate) struct Versions<'a, F> {
    pub(crate) recorded: &'a Rows,
    pub(crate) count: usize,
    /// From version, row and column to the cell.
    pub(crate) cell: F,
}

impl<F: Fn(usize, usize, ColumnIndex) -> f64> Versions<'_, F> {
    /// One set of rows serves all versions. `also_summed` are the sets of the column statistics.
    pub(crate) fn screen(
        &self,
        formula: &Formula,
        schema: &Schema,
        ledger: &mut Ledger,
        also_summed: &[&RowSet],
    ) -> Screened {
        let (cell, columns, rule) = (&self.cell, formula.columns(), ledger.rule());
        let (mut complete, mut strata) = (RowSet::with_capacity(self.recorded.len()), ledger.strata());
        // Whether a cell applies can differ between versions.
        let is_complete = |&row: &usize| {
            self.count > 0
                && (0..self.count)
                    .all(|version| columns.iter().all(|&column| !cell(version, row, column).is_nan()))
        };
        complete.extend((0..self.recorded.len()).filter(is_complete));
        let mut labels = Vec::new();
        for &column in columns.iter().filter(|&&column| !rule.is_off() && column != formula.outcome.column) {
            let first = labels.len();
            let count = schema.columns[column].labels().map_or(0, <[_]>::len);
            labels.resize(first + count, RowSet::with_capacity(self.recorded.len()));
            for (row, cells) in self.recorded.each().enumerate().filter(|(_, cells)| cells[column] >= 0.0) {
                labels[first..].get_mut(cells[column] as usize).into_iter().for_each(|rows| rows.insert(row));
            }
        }
        for &column in columns.iter().filter(|_| !rule.is_off()) {
            // Two versions' sums differ by the rows that were filled in.
            let is_drawn = |row: u32| {
                self.recorded.row(row)[column].is_nan() || self.recorded.limit(row, column).is_some()
            };
            let filled = || complete.ones().filter(|&row| is_drawn(row as u32));
            strata.add(filled());
            labels.iter().for_each(|label| strata.add(filled().filter(|&row| label.contains(row))));
            for version in 0..if filled().next().is_some() { self.count } else { 1 } {
                let value = |row: usize| cell(version, row, column);
                match &schema.columns[column].kind {
                    Kind::Continuous(scale) => {
                        strata.add_exceptions(&complete, |row| value(row) / scale.unit())
                    }
                    Kind::Categorical { labels, .. } => {
                        let mut holders = vec![Vec::new(); labels.len()];
                        complete.ones().for_each(|row| {
                            holders.get_mut(value(row) as usize).into_iter().for_each(|own| own.push(row))
                        });
                        holders.into_iter().for_each(|rows| strata.add(rows.into_iter()));
                    }
                }
            }
        }
        labels.into_iter().for_each(|label| strata.add_label(label));
        let outcomes = |rows: &RowSet| {
            let mut outcomes = rows.ones().map(|row| cell(0, row, formula.outcome.column));
            outcomes.next().map_or(0, |first| 1 + usize::from(outcomes.any(|outcome| outcome != first)))
        };
        let before = outcomes(&complete);
        let mut screened = ledger.admit(complete, &strata, also_summed, formula.len(), |row, point| {
            // The intercept's place is free for the outcome.
            point[0] = formula.observe(|column| cell(0, row, column), point);
        });
        if formula.family == Family::Logistic && outcomes(screened.rows()) < before {
            screened.clear();
        }
        screened
    }
}
