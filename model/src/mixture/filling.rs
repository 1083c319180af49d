//! Withholding covariates from a component's moments.

use nalgebra::{DMatrix, DVector};

/// Withholds covariates as if they were gaps in every row: each is filled with what the component expects of
/// it, given the others. That is an exact step of EM, so it adds no bias and the covariance stays one.
pub(super) struct Filling {
    /// From a row's deviation to the same with those gaps filled.
    pub(super) map: DMatrix<f64>,
    /// Their conditional covariance, and zeros elsewhere.
    covariance: DMatrix<f64>,
}

impl Filling {
    pub(super) fn new(precision: &DMatrix<f64>, is_withheld: &[bool]) -> Option<Self> {
        let size = is_withheld.len();
        let withheld: Vec<usize> = (0..size).filter(|&covariate| is_withheld[covariate]).collect();
        let own = precision.select_rows(&withheld).select_columns(&withheld).cholesky()?.inverse();
        let mut covariance = DMatrix::zeros(size, size);
        for (place, &row) in withheld.iter().enumerate() {
            withheld
                .iter()
                .zip(&own.row(place))
                .for_each(|(&column, &cell)| covariance[(row, column)] = cell);
        }
        let mut map = DMatrix::identity(size, size) - &covariance * precision;
        // These are zero but for rounding, through which a withheld value would show.
        withheld.iter().for_each(|&column| map.column_mut(column).fill(0.0));
        Some(Self { map, covariance })
    }

    /// A withheld label keeps its count, which is no secret, so that rare labels stay as common as they are.
    pub(super) fn moments(
        &self,
        rows: f64,
        first: &DVector<f64>,
        second: &DMatrix<f64>,
        continuous: usize,
    ) -> (DVector<f64>, DMatrix<f64>) {
        let filled = &self.map * first;
        let mut shift = (first - &filled) / rows;
        shift.rows_range_mut(..continuous).fill(0.0);
        let shifted = &filled + &shift * rows;
        let second = &self.map * second * self.map.transpose()
            + &self.covariance * rows
            + &shift * shifted.transpose()
            + filled * shift.transpose();
        (shifted, second)
    }
}
