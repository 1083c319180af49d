//! Withholding covariates from a component's moments.

use nalgebra::{DMatrix, DVector};

/// Withholds covariates as if they were missing in every row: each is replaced by its conditional mean in the
/// component, given the others. That is an exact step of EM, so it adds no bias and the result is still a
/// covariance matrix.
pub(super) struct Withholding {
    /// The linear map from a row's deviation to the one whose withheld covariates are imputed.
    pub(super) map: DMatrix<f64>,
    /// The conditional covariance of the withheld covariates, and zeros elsewhere.
    covariance: DMatrix<f64>,
}

impl Withholding {
    pub(super) fn new(precision: &DMatrix<f64>, is_withheld: &[bool]) -> Option<Self> {
        let size = is_withheld.len();
        let withheld: Vec<usize> = (0..size).filter(|&covariate| is_withheld[covariate]).collect();
        let conditional = precision.select_rows(&withheld).select_columns(&withheld).cholesky()?.inverse();
        let mut covariance = DMatrix::zeros(size, size);
        for (position, &row) in withheld.iter().enumerate() {
            withheld
                .iter()
                .zip(&conditional.row(position))
                .for_each(|(&column, &cell)| covariance[(row, column)] = cell);
        }
        let mut map = DMatrix::identity(size, size) - &covariance * precision;
        // These are zero but for rounding, through which a withheld value would show.
        withheld.iter().for_each(|&column| map.column_mut(column).fill(0.0));
        Some(Self { map, covariance })
    }

    /// The `first` and `second` moments of so many `rows`, with the withheld covariates imputed. A withheld
    /// category keeps its count, which is no secret, so that rare categories stay as common as they are.
    pub(super) fn moments(
        &self,
        rows: f64,
        first: &DVector<f64>,
        second: &DMatrix<f64>,
        continuous: usize,
    ) -> (DVector<f64>, DMatrix<f64>) {
        let imputed = &self.map * first;
        let mut shift = (first - &imputed) / rows;
        shift.rows_range_mut(..continuous).fill(0.0);
        let shifted = &imputed + &shift * rows;
        let second = &self.map * second * self.map.transpose()
            + &self.covariance * rows
            + &shift * shifted.transpose()
            + imputed * shift.transpose();
        (shifted, second)
    }
}
