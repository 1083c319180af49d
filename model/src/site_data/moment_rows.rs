//! The rows that stand behind a column's mean and variance.

use super::split::Split;
use crate::data::{ColumnIndex, Schema};
use crate::disclosure::{RowSet, dominant_values};

/// One row of each patient that is within the column's outlier limits, less any that would dominate the sums.
pub(crate) fn moment_rows(schema: &Schema, column: ColumnIndex, split: Split) -> RowSet {
    let mut rows = RowSet::with_capacity(split.all.indices.len());
    let Some(scale) = schema.columns[column].scale() else { return rows };
    let is_recorded = |row: u32| !split.rows().patients.are_known() || !split.row(row)[column].is_nan();
    rows.extend(split.for_statistics.one_each(is_recorded).map(|row| row as usize));
    let cells = rows.ones().map(|row| (row, f64::from(split.row(row as u32)[column])));
    let inside = cells.filter(|&(_, value)| scale.is_inside(value));
    let (mut kept, mut values): (Vec<usize>, Vec<f64>) =
        inside.map(|(row, value)| (row, scale.warp(value))).unzip();
    while let Some(&place) = dominant_values(split.disclosure, &values).first() {
        kept.swap_remove(place);
        values.swap_remove(place);
    }
    rows.clear();
    rows.extend(kept);
    rows
}

/// The [`moment_rows`] of the continuous ones among these `columns`. A later sum of a column's values must not differ from its
/// set by a few rows, or the difference would show them.
pub(crate) fn moment_rows_to_guard(
    schema: &Schema,
    columns: impl Iterator<Item = ColumnIndex>,
    split: Split,
) -> Vec<RowSet> {
    // A bootstrap sample differs from those sets by many rows, and nobody knows which.
    if split.disclosure.is_off() || split.is_bootstrap() {
        return Vec::new();
    }
    columns
        .filter(|&column| schema.columns[column].is_continuous())
        .map(|column| moment_rows(schema, column, split))
        .collect()
}
