//! Patient rows in memory.

use rand::RngExt;
use typed_index_collections::TiSlice;

use super::ColumnIndex;
use crate::math::random::Random;

/// One patient's cells.
pub(crate) type Row = TiSlice<ColumnIndex, f32>;

/// A table of numbers whose columns are those of a [`Schema`](crate::Schema).
///
/// A continuous cell holds its value, a categorical cell the index of its label, and a gap NaN.
#[derive(Clone)]
pub struct Rows {
    width: usize,
    cells: Vec<f32>,
}

impl Rows {
    /// Takes `cells` row by row.
    ///
    /// # Panics
    /// If `width` is zero or does not divide the number of cells.
    pub fn new(width: usize, cells: Vec<f32>) -> Self {
        assert!(width > 0 && cells.len().is_multiple_of(width), "cells do not fill whole rows");
        Self { width, cells }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.cells.len() / self.width
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    /// Each row's cells.
    pub fn iter(&self) -> impl Iterator<Item = &[f32]> {
        self.cells.chunks_exact(self.width)
    }

    pub(crate) fn width(&self) -> usize {
        self.width
    }

    pub(crate) fn each(&self) -> impl Iterator<Item = &Row> {
        self.iter().map(Row::from_ref)
    }

    #[inline]
    pub(crate) fn row(&self, index: u32) -> &Row {
        Row::from_ref(&self.cells[index as usize * self.width..][..self.width])
    }
}

/// Shows the shape alone, so that no value can reach a log.
impl std::fmt::Debug for Rows {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Rows({} x {})", self.len(), self.width)
    }
}

/// Some of a table's rows.
#[derive(Clone, Copy)]
pub(crate) struct Subset<'a> {
    pub(crate) rows: &'a Rows,
    pub(crate) indices: &'a [u32],
}

impl<'a> Subset<'a> {
    pub(crate) fn pick(&self, random: &mut Random) -> &'a Row {
        self.rows.row(self.indices[random.random_range(0..self.indices.len() as u32) as usize])
    }
}
