//! A matrix of a site's cells.

use crate::data::RowSet;

/// The cells of a frame, row after row: as they were recorded, or as one imputation completes them.
#[derive(Clone)]
pub(crate) struct CellMatrix {
    width: usize,
    values: Vec<f32>,
}

impl CellMatrix {
    pub(super) fn new(width: usize, values: Vec<f32>) -> Self {
        Self { width, values }
    }

    pub(crate) fn len(&self) -> usize {
        self.values.len() / self.width
    }

    pub(crate) fn row(&self, row: usize) -> &[f32] {
        &self.values[row * self.width..][..self.width]
    }

    pub(crate) fn row_mut(&mut self, row: usize) -> &mut [f32] {
        &mut self.values[row * self.width..][..self.width]
    }

    /// Its columns before a `position`, and these `values` there.
    pub(crate) fn with_column_at(&self, position: usize, values: &[f32]) -> Self {
        let rows = self.values.chunks_exact(self.width).zip(values);
        Self::new(
            position + 1,
            rows.flat_map(|(row, value)| row[..position].iter().chain([value])).copied().collect(),
        )
    }

    /// Whether some row has a value at this `position`.
    pub(super) fn has_values(&self, position: usize) -> bool {
        self.values.iter().skip(position).step_by(self.width).any(|cell| !cell.is_nan())
    }

    pub(crate) fn set_of(&self, rows: impl IntoIterator<Item = usize>) -> RowSet {
        let mut set = RowSet::with_capacity(self.len());
        set.extend(rows);
        set
    }

    pub(crate) fn rows_where(&self, holds: impl Fn(&[f32]) -> bool) -> RowSet {
        self.set_of((0..self.len()).filter(|&row| holds(self.row(row))))
    }
}
