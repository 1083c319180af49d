//! What a sum can be made of.

use nalgebra::DMatrix;
use typed_index_collections::TiVec;

use super::{Count, Disclosable, Rule, Sum, disclosable};
use crate::math::triangle;

impl Sum for f64 {
    fn visit(&self, each: &mut impl FnMut(&[f64])) {
        each(std::slice::from_ref(self));
    }

    fn visit_mut(&mut self, each: &mut impl FnMut(&mut [f64])) {
        each(std::slice::from_mut(self));
    }

    #[inline]
    fn add(&mut self, other: &Self) {
        *self += other;
    }

    fn visit_slice(slice: &[Self], each: &mut impl FnMut(&[f64])) {
        each(slice);
    }

    fn visit_slice_mut(slice: &mut [Self], each: &mut impl FnMut(&mut [f64])) {
        each(slice);
    }
}

macro_rules! sequence {
    ([$($parameters:tt)*] $sequence:ty $(, $inner:ident)?) => {
        impl<T: Sum, $($parameters)*> Sum for $sequence {
            fn visit(&self, each: &mut impl FnMut(&[f64])) {
                T::visit_slice(self$(.$inner)?.as_slice(), each);
            }

            fn visit_mut(&mut self, each: &mut impl FnMut(&mut [f64])) {
                T::visit_slice_mut(self$(.$inner)?.as_mut_slice(), each);
            }

            fn add(&mut self, other: &Self) {
                self.iter_mut().zip(other).for_each(|(own, other)| own.add(other));
            }
        }

        impl<T: Disclosable, $($parameters)*> Disclosable for $sequence {
            fn withhold(&mut self, rule: Rule) {
                self.iter_mut().for_each(|part| part.withhold(rule));
            }
        }
    };
}
sequence!([] Vec<T>);
sequence!([] Option<T>);
sequence!([const N: usize] [T; N]);
sequence!([Index] TiVec<Index, T>, raw);

disclosable! {
    /// Raised in the total if any site raises it.
    #[derive(Default)]
    pub(crate) struct Flag {
        sites: Count,
    }
}

impl Flag {
    pub(crate) fn raise(&mut self) {
        self.sites.add_one();
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.sites.get() >= 0.5
    }
}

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

    /// Each row, as far as the diagonal.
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
    fn visit(&self, each: &mut impl FnMut(&[f64])) {
        each(&self.lower);
    }

    fn visit_mut(&mut self, each: &mut impl FnMut(&mut [f64])) {
        each(&mut self.lower);
    }

    fn add(&mut self, other: &Self) {
        self.lower.add(&other.lower);
    }
}
