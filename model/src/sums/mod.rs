//! Typed sums, and the disclosure rule that decides what of them may leave a site.
//!
//! A stage declares what it sums once, with [`disclosable!`], as a struct of named parts. Its length, how it is
//! written to and read from a flat vector, and what is withheld from it all follow from that. A private study has
//! `clipped` sums in their place.

mod adding;
mod clipped;
mod dominance;
mod guarded;
mod ledger;
mod newton;
mod parts;
mod rule;
mod strata;

pub(crate) use adding::add_up;
pub use clipped::ClippedSum;
pub(crate) use clipped::{Noisy, clipping, mean_of_rows, noise_at};
pub(crate) use dominance::{dominant_rows, dominant_values};
pub(crate) use guarded::{Binned, Count, Gradient, Guarded, Partition};
pub(crate) use ledger::{Ledger, Screened};
pub(crate) use newton::NewtonSums;
pub(crate) use parts::{Flag, Symmetric};
pub(crate) use rule::{DOMINANT_SHARE, Disclosable, Released, Rule, Support, disclosable};
pub(crate) use strata::{RowSet, Strata};

/// Numbers that are added over rows, and then over sites. A value's shape is fixed when it is made.
pub(crate) trait Sum: Clone + Send + Sync {
    /// Shows `each` all numbers, a run at a time, in the order in which they are sent.
    fn visit(&self, each: &mut impl FnMut(&[f64]));

    fn visit_mut(&mut self, each: &mut impl FnMut(&mut [f64]));

    /// Adds a sum of the same shape.
    fn add(&mut self, other: &Self);

    /// Lets a slice of plain numbers be one run.
    fn visit_slice(slice: &[Self], each: &mut impl FnMut(&[f64])) {
        slice.iter().for_each(|part| part.visit(each));
    }

    fn visit_slice_mut(slice: &mut [Self], each: &mut impl FnMut(&mut [f64])) {
        slice.iter_mut().for_each(|part| part.visit_mut(each));
    }

    /// How many numbers it has.
    fn size(&self) -> usize {
        let mut size = 0;
        self.visit(&mut |run| size += run.len());
        size
    }

    /// This shape with the numbers of `flat`, whose length has been checked.
    fn read(mut self, mut flat: &[f64]) -> Self {
        self.visit_mut(&mut |run| {
            let own;
            (own, flat) = flat.split_at(run.len());
            run.copy_from_slice(own);
        });
        self
    }

    fn scale(&mut self, factor: f64) {
        self.visit_mut(&mut |run| run.iter_mut().for_each(|number| *number *= factor));
    }

    fn clear(&mut self) {
        self.visit_mut(&mut |run| run.fill(0.0));
    }

    /// Whether all are numbers, and none is larger than `limit`.
    fn is_within(&self, limit: f64) -> bool {
        let mut is_within = true;
        self.visit(&mut |run| {
            is_within &= run.iter().fold(true, |all, number| all & (number.abs() <= limit))
        });
        is_within
    }
}

/// Declares a struct whose fields are [`Sum`]s, and makes it one. They are sent in the order of the fields,
/// and only from within a part that is [`Disclosable`].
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
            fn visit(&self, each: &mut impl FnMut(&[f64])) {
                $($crate::sums::Sum::visit(&self.$part, each);)+
            }

            fn visit_mut(&mut self, each: &mut impl FnMut(&mut [f64])) {
                $($crate::sums::Sum::visit_mut(&mut self.$part, each);)+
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

    sum! {
        struct Sample {
            flag: Flag,
            absent: Option<f64>,
            halves: [Vec<f64>; 2],
            products: Symmetric,
        }
    }

    fn zero() -> Sample {
        Sample {
            flag: Flag::default(),
            absent: None,
            halves: [vec![0.0; 2], vec![0.0]],
            products: Symmetric::zero(2),
        }
    }

    #[test]
    fn length_reader_and_writer_follow_the_declaration() {
        let flat = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0];
        let mut sample = zero().read(&flat);
        assert_eq!((zero().size(), rule::flatten(&sample)), (7, flat.to_vec()));
        assert!(sample.flag.is_raised() && !zero().flag.is_raised());
        assert_eq!(sample.halves, [vec![2.0, 3.0], vec![4.0]]);
        assert_eq!(sample.products.matrix().as_slice(), [5.0, 6.0, 6.0, 7.0]);
        sample.add(&sample.clone());
        assert_eq!(rule::flatten(&sample), flat.map(|number| 2.0 * number));
        assert!(sample.is_within(14.0) && !sample.is_within(13.0) && !f64::NAN.is_within(1.0));
    }
}
