//! The parts that a sum can be made of: numbers, sequences of sums, and symmetric matrices.

use nalgebra::DMatrix;
use typed_index_collections::TiVec;

use super::Sum;
use crate::math::triangle;

impl Sum for f64 {
    fn visit(&self, visitor: &mut impl FnMut(&[f64])) {
        visitor(std::slice::from_ref(self));
    }

    fn visit_mut(&mut self, visitor: &mut impl FnMut(&mut [f64])) {
        visitor(std::slice::from_mut(self));
    }

    #[inline]
    fn add(&mut self, other: &Self) {
        *self += other;
    }

    fn visit_slice(slice: &[Self], visitor: &mut impl FnMut(&[f64])) {
        visitor(slice);
    }

    fn visit_slice_mut(slice: &mut [Self], visitor: &mut impl FnMut(&mut [f64])) {
        visitor(slice);
    }
}

/// Implements [`Sum`] for a sequence of sums.
macro_rules! sequence {
    ([$($parameters:tt)*] $sequence:ty $(, $inner:ident)?) => {
        impl<T: Sum, $($parameters)*> Sum for $sequence {
            fn visit(&self, visitor: &mut impl FnMut(&[f64])) {
                T::visit_slice(self$(.$inner)?.as_slice(), visitor);
            }

            fn visit_mut(&mut self, visitor: &mut impl FnMut(&mut [f64])) {
                T::visit_slice_mut(self$(.$inner)?.as_mut_slice(), visitor);
            }

            fn add(&mut self, other: &Self) {
                self.iter_mut().zip(other).for_each(|(part, other)| part.add(other));
            }
        }
    };
}
sequence!([] Vec<T>);
sequence!([] Option<T>);
sequence!([const N: usize] [T; N]);
sequence!([Index] TiVec<Index, T>, raw);

/// A symmetric matrix, of which the lower triangle is sent row by row.
#[derive(Clone)]
pub(crate) struct Symmetric {
    side: usize,
    lower: Vec<f64>,
}

impl Symmetric {
    pub(crate) fn zero(side: usize) -> Self {
        Self { side, lower: vec![0.0; triangle(side)] }
    }

    pub(crate) fn lower_of(matrix: &DMatrix<f64>) -> Self {
        let side = matrix.nrows();
        Self {
            side,
            lower: (0..side).flat_map(|row| (0..=row).map(move |column| matrix[(row, column)])).collect(),
        }
    }

    /// The matrix's rows, each as far as the diagonal.
    pub(super) fn rows_mut(&mut self) -> impl Iterator<Item = &mut [f64]> {
        let mut rest = &mut self.lower[..];
        (1..=self.side).map_while(move |length| rest.split_off_mut(..length))
    }

    pub(crate) fn matrix(&self) -> DMatrix<f64> {
        DMatrix::from_fn(self.side, self.side, |row, column| {
            self.lower[triangle(row.max(column)) + row.min(column)]
        })
    }
}

impl Sum for Symmetric {
    fn visit(&self, visitor: &mut impl FnMut(&[f64])) {
        visitor(&self.lower);
    }

    fn visit_mut(&mut self, visitor: &mut impl FnMut(&mut [f64])) {
        visitor(&mut self.lower);
    }

    fn add(&mut self, other: &Self) {
        self.lower.add(&other.lower);
    }
}
