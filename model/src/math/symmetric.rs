//! Symmetric matrices: their half-vectorisation, and functions of their eigenvalues.
//!
//! A packed matrix is its lower triangle, row by row, with the entries off the diagonal multiplied by √2. The
//! vector's length is then the matrix's Frobenius norm.

use std::f64::consts::SQRT_2;

use nalgebra::{DMatrix, Dyn, SymmetricEigen};

use super::triangle;

const MAX_EIGEN_STEPS: usize = 10_000;

/// Adds `factor` times the outer product of `vector` with itself to the packed matrix `lower`.
pub(crate) fn add_outer(lower: &mut [f64], vector: &[f64], factor: f64) {
    for (row, &of_row) in vector.iter().enumerate() {
        let cells = &mut lower[triangle(row)..=triangle(row) + row];
        cells
            .iter_mut()
            .zip(&vector[..row])
            .for_each(|(cell, of_column)| *cell += SQRT_2 * factor * of_row * of_column);
        cells[row] += factor * of_row * of_row;
    }
}

/// The full matrix that the packed `lower` stands for.
pub(crate) fn unpacked(lower: &[f64], side: usize) -> DMatrix<f64> {
    DMatrix::from_fn(side, side, |row, column| {
        lower[triangle(row.max(column)) + row.min(column)] / if row == column { 1.0 } else { SQRT_2 }
    })
}

/// The eigenvalues and eigenvectors of `matrix`, or `None` if the iteration does not converge.
pub(crate) fn eigendecomposition(matrix: DMatrix<f64>, tolerance: f64) -> Option<SymmetricEigen<f64, Dyn>> {
    matrix.try_symmetric_eigen(tolerance, MAX_EIGEN_STEPS)
}

/// The matrix with the same eigenvectors, and with `change` applied to each eigenvalue.
pub(crate) fn map_eigenvalues(matrix: DMatrix<f64>, change: impl Fn(f64) -> f64) -> DMatrix<f64> {
    let mut eigen = matrix.symmetric_eigen();
    eigen.eigenvalues.apply(|eigenvalue| *eigenvalue = change(*eigenvalue));
    eigen.recompose()
}

/// A smooth floor. The result is always positive, and close to `value` where that is well above `floor`.
pub(crate) fn soft_floor(value: f64, floor: f64) -> f64 {
    f64::midpoint(value, value.hypot(2.0 * floor))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_triangle_is_as_long_as_its_matrix() {
        let mut lower = [0.0; 3];
        add_outer(&mut lower, &[3.0, 4.0], 2.0);
        assert!((lower.iter().map(|cell| cell * cell).sum::<f64>() - 2500.0).abs() < 1e-9);
        assert!(
            (unpacked(&lower, 2) - DMatrix::from_row_slice(2, 2, &[18.0, 24.0, 24.0, 32.0])).norm() < 1e-9
        );
    }
}
