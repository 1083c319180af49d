//! Inverting small positive definite matrices, several side by side, by the sweep operator.

use super::covariates::MAX_COVARIATES;

/// So many pivots are multiplied before a logarithm is taken. More could overflow.
const PIVOTS_PER_LOGARITHM: usize = 8;

/// Inverts `N` matrices in place, and returns the logarithms of their determinants. Each cell holds one number
/// of each, so that every step is one vector instruction. Only the lower triangle is read.
#[inline(always)]
pub(super) fn invert<const N: usize>(cells: &mut [[f64; N]], size: usize) -> [f64; N] {
    let (mut logarithms, mut products) = ([0.0; N], [1.0; N]);
    let mut column = [[0.0; N]; MAX_COVARIATES];
    let place = |a: usize, b: usize| a.max(b) * size + a.min(b);
    for pivot in 0..size {
        let value = cells[place(pivot, pivot)].map(|value| value.max(1e-30));
        let inverse = value.map(f64::recip);
        (0..size).for_each(|other| column[other] = cells[place(pivot, other)]);
        for (row, own) in column[..size].iter().enumerate() {
            let factor: [f64; N] = std::array::from_fn(|lane| own[lane] * inverse[lane]);
            for (cell, other) in cells[row * size..][..=row].iter_mut().zip(&column) {
                *cell = std::array::from_fn(|lane| cell[lane] - factor[lane] * other[lane]);
            }
        }
        for (other, own) in column[..size].iter().enumerate() {
            cells[place(pivot, other)] = std::array::from_fn(|lane| own[lane] * inverse[lane]);
        }
        cells[place(pivot, pivot)] = inverse.map(|inverse| -inverse);
        products = std::array::from_fn(|lane| products[lane] * value[lane]);
        if (pivot + 1) % PIVOTS_PER_LOGARITHM == 0 || pivot + 1 == size {
            logarithms = std::array::from_fn(|lane| logarithms[lane] + products[lane].ln());
            products = [1.0; N];
        }
    }
    // Sweeping leaves the negative of the inverse.
    for (row, column) in (0..size).flat_map(|row| (0..=row).map(move |column| (row, column))) {
        let cell = cells[row * size + column].map(|value| -value);
        (cells[row * size + column], cells[column * size + row]) = (cell, cell);
    }
    logarithms
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;
    use rand::RngExt;

    use super::*;
    use crate::math::random::Seed;

    #[test]
    fn each_lane_is_inverted_as_by_a_cholesky_factor() {
        let mut random = Seed(1).stream();
        for size in 0..20 {
            let matrices = [(); 2].map(|()| {
                let root = DMatrix::from_fn(size, size + 3, |_, _| random.random_range(-1.0..1.0));
                &root * root.transpose()
            });
            let mut cells =
                Vec::from_iter((0..size * size).map(|cell| matrices.each_ref().map(|own| own[cell])));
            let logarithms = invert(&mut cells, size);
            for (lane, matrix) in matrices.into_iter().enumerate() {
                let factor = matrix.cholesky().unwrap();
                assert!((logarithms[lane] - factor.ln_determinant()).abs() < 1e-8);
                assert!(
                    factor
                        .inverse()
                        .iter()
                        .zip(&cells)
                        .all(|(right, found)| (right - found[lane]).abs() < 1e-8)
                );
            }
        }
    }
}
