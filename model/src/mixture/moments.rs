//! The expectation step: each component's moments, summed over rows.

use super::conditional::{BLOCK, Conditional, View, add_scaled, pattern};
use super::{GAP_LEVELS, Mixture};
use crate::math::kernels::vectorised;
use crate::sums::{Symmetric, sum};

/// A row that a component hardly explains is left out of its sums.
const NEGLIGIBLE: f64 = 1e-4;
/// In the skew, a row counts as at most so many times as far out as is usual, in squared distance.
const FARTHEST: f64 = 10.0;

sum! {
    /// Rows are weighted by their responsibility, and taken about the component's mean.
    pub(super) struct ComponentMoments {
        /// Its rows at each gap level.
        pub(super) gap_levels: [f64; GAP_LEVELS],
        /// For each later component, the entropy of the rows' assignment to this one or that.
        pub(super) overlap: Vec<f64>,
        pub(super) first: Vec<f64>,
        /// The first moment, weighted by how much farther out each row lies than is usual.
        pub(super) skew: Vec<f64>,
        /// The first moment, weighted by each row's gap level.
        pub(super) gap_products: Vec<f64>,
        pub(super) second: Symmetric,
    }
}

sum! {
    pub(crate) struct Moments {
        pub(super) components: Vec<ComponentMoments>,
    }
}

/// A component's vectors and matrix while rows are added, padded to whole blocks.
#[derive(Clone)]
struct Padded {
    first: Vec<f64>,
    skew: Vec<f64>,
    gap_products: Vec<f64>,
    second: Vec<f64>,
}

impl Padded {
    #[inline(always)]
    fn add(&mut self, row: &Conditional, view: &View) {
        let (weight, gaps, padded) = (view.responsibility, &row.gaps, self.first.len());
        let excess = (view.distance / (row.mixture.size - gaps.len()).max(1) as f64).min(FARTHEST) - 1.0;
        add_scaled(&mut self.first, weight, &view.deviation);
        add_scaled(&mut self.skew, weight * excess, &view.deviation);
        add_scaled(&mut self.gap_products, weight * row.gap_level() as f64, &view.deviation);
        for (own, products) in self.second.chunks_exact_mut(padded).enumerate() {
            let lower = &mut products[..(own + 1).next_multiple_of(BLOCK)];
            add_scaled(lower, weight * view.deviation[own], &view.deviation);
        }
        // A gap is not known to be at its mean, so its conditional covariance counts too.
        for (place, &gap) in gaps.iter().enumerate() {
            for (&other, covariance) in gaps[..=place].iter().zip(&view.gap_covariance[place * gaps.len()..])
            {
                self.second[gap * padded + other] += weight * covariance;
            }
        }
    }

    fn add_to(&self, moments: &mut ComponentMoments) {
        let add = |sums: &mut [f64], own: &[f64]| sums.iter_mut().zip(own).for_each(|(sum, own)| *sum += own);
        add(&mut moments.first, &self.first);
        add(&mut moments.skew, &self.skew);
        add(&mut moments.gap_products, &self.gap_products);
        moments
            .second
            .rows_mut()
            .zip(self.second.chunks_exact(self.first.len()))
            .for_each(|(sums, own)| add(sums, own));
    }
}

impl ComponentMoments {
    #[inline(always)]
    fn count(&mut self, row: &Conditional, component: usize) {
        let weight = row.views[component].responsibility;
        self.gap_levels[row.gap_level()] += weight;
        let others = row.views.iter().map(|view| view.responsibility);
        for (overlap, other) in self.overlap.iter_mut().zip(others).skip(component + 1) {
            if other >= NEGLIGIBLE {
                let both = weight + other;
                *overlap -= weight * (weight / both).ln() + other * (other / both).ln();
            }
        }
    }
}

impl Moments {
    pub(crate) fn zero(covariates: usize, components: usize) -> Self {
        let component = ComponentMoments {
            gap_levels: [0.0; GAP_LEVELS],
            overlap: vec![0.0; components],
            first: vec![0.0; covariates],
            skew: vec![0.0; covariates],
            gap_products: vec![0.0; covariates],
            second: Symmetric::zero(covariates),
        };
        Self { components: vec![component; components] }
    }

    /// `points` holds rows of covariates, with NaN for gaps.
    pub(crate) fn add_points(&mut self, mixture: &Mixture, heeds_gaps: bool, points: &[f64]) {
        let (size, padded) = (mixture.joint.size, mixture.joint.padded);
        let mut points: Vec<&[f64]> = points.chunks_exact(size).collect();
        points.sort_by_cached_key(|point| pattern(point));
        let mut row = Conditional::new(&mixture.joint, heeds_gaps);
        let vector = || vec![0.0; padded];
        let zero = Padded {
            first: vector(),
            skew: vector(),
            gap_products: vector(),
            second: vec![0.0; size * padded],
        };
        let mut all = vec![zero; self.components.len()];
        vectorised(
            #[inline(always)]
            || {
                for point in points {
                    row.on(point);
                    for (component, view) in row.views.iter().enumerate() {
                        if view.responsibility >= NEGLIGIBLE {
                            self.components[component].count(&row, component);
                            all[component].add(&row, view);
                        }
                    }
                }
            },
        );
        all.iter().zip(&mut self.components).for_each(|(padded, moments)| padded.add_to(moments));
    }
}
