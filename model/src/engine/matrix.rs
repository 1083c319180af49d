//! The values that are given to a graph.

use crate::data::Feature;

/// A dense `[features, rows]` array.
#[derive(Clone, Default)]
pub(crate) struct Matrix {
    pub(crate) features: usize,
    pub(crate) rows: usize,
    pub(crate) values: Vec<f32>,
}

impl Matrix {
    /// Makes this an all-zero matrix of the given shape, keeping the allocation.
    pub(crate) fn reset(&mut self, features: usize, rows: usize) {
        (self.features, self.rows) = (features, rows);
        self.values.clear();
        self.values.resize(features * rows, 0.0);
    }

    /// Gives the matrix this shape without clearing it, for a caller that is about to overwrite every value.
    pub(crate) fn reshape(&mut self, features: usize, rows: usize) {
        (self.features, self.rows) = (features, rows);
        self.values.resize(features * rows, 0.0);
    }

    /// One feature in all rows.
    #[inline]
    pub(crate) fn feature(&self, Feature(feature): Feature) -> &[f32] {
        &self.values[feature * self.rows..][..self.rows]
    }

    #[inline]
    pub(crate) fn feature_mut(&mut self, Feature(feature): Feature) -> &mut [f32] {
        &mut self.values[feature * self.rows..][..self.rows]
    }

    #[inline]
    pub(crate) fn set(&mut self, Feature(feature): Feature, row: usize, value: f32) {
        self.values[feature * self.rows + row] = value;
    }
}
