//! Inverting small positive definite matrices, several side by side, by the sweep operator.

use pulp::Simd;

use super::lanes::add_product;

/// So many pivots are multiplied before a logarithm is taken. More could overflow.
const PIVOTS_PER_LOGARITHM: usize = 8;
const LEAST_PIVOT: f64 = 1e-30;

/// Inverts a matrix in each lane, in place, and returns the logarithms of their determinants. Only the lower triangle
/// is read. `column` is room for one of their columns.
#[inline(always)]
pub(super) fn invert<S: Simd>(simd: S, cells: &mut [S::f64s], column: &mut [S::f64s]) -> S::f64s {
    let (size, one) = (column.len(), simd.splat_f64s(1.0));
    let (mut log_determinants, mut products) = (simd.splat_f64s(0.0), one);
    let place = |a: usize, b: usize| a.max(b) * size + a.min(b);
    for pivot in 0..size {
        let diagonal = simd.max_f64s(cells[place(pivot, pivot)], simd.splat_f64s(LEAST_PIVOT));
        let inverse = simd.div_f64s(one, diagonal);
        for (other, entry) in column.iter_mut().enumerate() {
            *entry = cells[place(pivot, other)];
        }
        for (row, &entry) in column.iter().enumerate() {
            let factor = simd.neg_f64s(simd.mul_f64s(entry, inverse));
            for (cell, &other) in cells[row * size..][..row + 1].iter_mut().zip(&*column) {
                *cell = add_product(simd, *cell, factor, other);
            }
        }
        for (other, &entry) in column.iter().enumerate() {
            cells[place(pivot, other)] = simd.mul_f64s(entry, inverse);
        }
        cells[place(pivot, pivot)] = simd.neg_f64s(inverse);
        products = simd.mul_f64s(products, diagonal);
        if (pivot + 1) % PIVOTS_PER_LOGARITHM == 0 || pivot + 1 == size {
            for product in bytemuck::cast_slice_mut::<_, f64>(std::slice::from_mut(&mut products)) {
                *product = product.ln();
            }
            (log_determinants, products) = (simd.add_f64s(log_determinants, products), one);
        }
    }
    // Sweeping leaves the negative of the inverse.
    for row in 0..size {
        for column in 0..row + 1 {
            let cell = simd.neg_f64s(cells[row * size + column]);
            (cells[row * size + column], cells[column * size + row]) = (cell, cell);
        }
    }
    log_determinants
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;
    use rand::RngExt;

    use super::*;
    use crate::math::random::Seed;

    #[test]
    fn a_matrix_is_inverted_as_by_its_cholesky_factor() {
        let mut random = Seed(1).stream();
        for size in 0..20 {
            let root = DMatrix::from_fn(size, size + 3, |_, _| random.random_range(-1.0..1.0));
            let mut matrix = &root * root.transpose();
            let factor = matrix.clone().cholesky().unwrap();
            let log_determinant = invert(pulp::Scalar::new(), matrix.as_mut_slice(), &mut vec![0.0; size]);
            assert!((log_determinant - factor.ln_determinant()).abs() < 1e-8);
            assert!((factor.inverse() - matrix).iter().all(|error| error.abs() < 1e-8));
        }
    }
}
