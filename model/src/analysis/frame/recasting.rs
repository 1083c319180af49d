//! Translating cells between the columns as they now are and the columns that the model was trained on.

use crate::data::{Column, ColumnIndex, Rows, Rule, Schema};
use crate::math::likeliest;

/// The schema of an analysis, which [extends](Schema::extends) that of its model.
#[derive(Clone, Copy)]
pub(super) struct Recasting<'a> {
    pub(super) current: &'a Schema,
    pub(super) trained: &'a Schema,
}

/// The cell of the column `to` that stands for one of the column `from`; NaN if there is none.
fn translated(cell: f32, from: &Column, to: &Column) -> f32 {
    match (from.labels(), to.labels()) {
        _ if cell.is_nan() => cell,
        (None, None) => cell,
        (Some(labels), Some(known)) if labels.get(cell as usize) == known.get(cell as usize) => cell,
        (Some(labels), _) => labels.get(cell as usize).map_or(f32::NAN, |label| to.cell_of(label)),
        (None, Some(_)) => to.cell_of(&cell.to_string()),
    }
}

impl Recasting<'_> {
    /// The `rows` as the model reads them. A value that it has no category for is missing.
    pub(super) fn rows(self, rows: &Rows) -> Rows {
        let Self { current, trained } = self;
        rows.mapped(trained.columns.len(), |column, cell| {
            translated(cell, &current.columns[column], &trained.columns[column])
        })
    }

    /// Those of the `rules` that mean the same to the model.
    pub(super) fn rules(self, rules: &[Rule]) -> Vec<Rule> {
        let is_unchanged = |name: &String| {
            let labels = |column: ColumnIndex| self.current.columns[column].labels();
            self.trained
                .find(name)
                .is_some_and(|column| self.trained.columns[column].labels() == labels(column))
        };
        let holds = |rule: &&Rule| rule.columns().is_ok_and(|names| names.iter().all(is_unchanged));
        rules.iter().filter(holds).cloned().collect()
    }

    /// A `cell` that the model has drawn, as the analysis reads it.
    pub(super) fn drawn(self, column: ColumnIndex, cell: f32) -> f32 {
        translated(cell, &self.trained.columns[column], &self.current.columns[column])
    }

    /// The column from whose values this one starts, because the model was trained before any row was validated or read twice.
    pub(super) fn stand_in(self, column: ColumnIndex) -> Option<ColumnIndex> {
        let is_known = |known: &Column| known.is_recorded() || self.trained.is_true_value(column.into());
        self.current.stand_in(column).filter(|_| !self.trained.columns.get(column).is_some_and(is_known))
    }

    /// The start for a `column` whose `stand_in` holds this `cell`. For a category that it lacks, that is its commonest.
    pub(super) fn standing_in(self, column: ColumnIndex, stand_in: ColumnIndex, cell: f32) -> f32 {
        let [column, stand_in] = [column, stand_in].map(|index| &self.current.columns[index]);
        match translated(cell, stand_in, column) {
            start if start.is_nan() => likeliest(column.shares()) as f32,
            start => start,
        }
    }
}
