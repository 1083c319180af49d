//! Typed sums: vectors of numbers that are added over rows, and then over sites.
//!
//! A sum is declared once, with [`sum!`], as a struct of named parts. Its length, and how it is written to
//! and read from a flat vector, follow from that. `disclosure` decides what of it may leave a site. A private
//! study has a [`ClippedSum`] in its place.

mod clipped;
mod newton;
mod parallel;
mod parts;

pub use clipped::ClippedSum;
pub(crate) use clipped::{clipping, mean_of_rows, noise_at};
pub(crate) use newton::NewtonSums;
pub(crate) use parallel::add_up;
pub(crate) use parts::Symmetric;

pub(crate) use clipped::NoisyTotal;

/// The largest number that a site may send, so that a fixed-point sum over any number of sites holds it.
pub(crate) const MAX_SUM: f64 = 6e7;

/// Numbers that are added over rows, and then over sites. A value's shape is fixed when it is made.
pub(crate) trait Sum: Clone + Send + Sync {
    /// Shows `visitor` all numbers, a run at a time, in the order in which they are sent.
    fn visit(&self, visitor: &mut impl FnMut(&[f64]));

    /// Like [`Self::visit`], but `visitor` may change the numbers.
    fn visit_mut(&mut self, visitor: &mut impl FnMut(&mut [f64]));

    /// Adds a sum of the same shape.
    fn add(&mut self, other: &Self);

    /// Visits each sum of a slice. `f64` overrides this, so that a slice of plain numbers is one run.
    fn visit_slice(slice: &[Self], visitor: &mut impl FnMut(&[f64])) {
        slice.iter().for_each(|part| part.visit(visitor));
    }

    fn visit_slice_mut(slice: &mut [Self], visitor: &mut impl FnMut(&mut [f64])) {
        slice.iter_mut().for_each(|part| part.visit_mut(visitor));
    }

    /// The number of numbers in the sum.
    fn size(&self) -> usize {
        let mut size = 0;
        self.visit(&mut |run| size += run.len());
        size
    }

    /// A sum of this shape with the numbers of `flat`, whose length must have been checked.
    fn read(mut self, mut flat: &[f64]) -> Self {
        self.visit_mut(&mut |run| {
            let numbers;
            (numbers, flat) = flat.split_at(run.len());
            run.copy_from_slice(numbers);
        });
        self
    }

    fn scale(&mut self, factor: f64) {
        self.visit_mut(&mut |run| run.iter_mut().for_each(|number| *number *= factor));
    }

    fn clear(&mut self) {
        self.visit_mut(&mut |run| run.fill(0.0));
    }

    /// Whether no number is NaN, or larger than `limit` in magnitude.
    fn is_within(&self, limit: f64) -> bool {
        let mut is_within = true;
        self.visit(&mut |run| {
            is_within &= run.iter().fold(true, |so_far, number| so_far & (number.abs() <= limit))
        });
        is_within
    }
}

/// Declares a struct whose fields are [`Sum`]s, and makes it one. They are sent in the order of the fields,
/// and only from within a part that is `Disclosable`.
macro_rules! sum {
    (
        $(#[$meta:meta])*
        $visibility:vis struct $name:ident {
            $($(#[$doc:meta])* $part_visibility:vis $part:ident: $kind:ty,)+
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone)]
        $visibility struct $name {
            $($(#[$doc])* $part_visibility $part: $kind,)+
        }

        impl $crate::sums::Sum for $name {
            fn visit(&self, visitor: &mut impl FnMut(&[f64])) {
                $($crate::sums::Sum::visit(&self.$part, visitor);)+
            }

            fn visit_mut(&mut self, visitor: &mut impl FnMut(&mut [f64])) {
                $($crate::sums::Sum::visit_mut(&mut self.$part, visitor);)+
            }

            fn add(&mut self, other: &Self) {
                $($crate::sums::Sum::add(&mut self.$part, &other.$part);)+
            }
        }
    };
}
pub(crate) use sum;

#[cfg(test)]
mod tests {
    use super::*;

    fn flatten(sum: &impl Sum) -> Vec<f64> {
        let mut flat = Vec::new();
        sum.visit(&mut |run| flat.extend_from_slice(run));
        flat
    }

    sum! {
        struct Sample {
            rows: f64,
            absent: Option<f64>,
            halves: [Vec<f64>; 2],
            products: Symmetric,
        }
    }

    fn zero() -> Sample {
        Sample { rows: 0.0, absent: None, halves: [vec![0.0; 2], vec![0.0]], products: Symmetric::zero(2) }
    }

    #[test]
    fn length_reader_and_writer_follow_the_declaration() {
        let flat = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];
        let mut sample = zero().read(&flat);
        assert_eq!((zero().size(), flatten(&sample)), (7, flat.to_vec()));
        assert_eq!(sample.rows, 1.0);
        assert_eq!(sample.halves, [vec![2.0, 3.0], vec![4.0]]);
        assert_eq!(sample.products.matrix().as_slice(), [5.0, 6.0, 6.0, 7.0]);
        sample.add(&sample.clone());
        assert_eq!(flatten(&sample), flat.map(|number| 2.0 * number));
        assert!(sample.is_within(14.0) && !sample.is_within(13.0) && !f64::NAN.is_within(1.0));
    }
}
