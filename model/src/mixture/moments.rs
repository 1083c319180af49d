//! The expectation step: sums over rows, and their meaning once pooled.

use nalgebra::{DMatrix, DVector};

use super::conditional::{BLOCK, Conditional, Precisions, add_scaled, pattern};
use super::{Component, GAP_LEVELS};
use crate::engine::vectorised;
use crate::sums::{Reader, triangle};

/// A row that a component hardly explains is left out of its sums.
const NEGLIGIBLE: f64 = 1e-4;

/// Per component: its rows at each gap level, its overlap with each later component, and four kinds of moment.
fn component_len(size: usize, components: usize) -> usize {
    GAP_LEVELS + components + 3 * size + triangle(size)
}

pub(crate) fn moments_len(size: usize, components: usize) -> usize {
    components * component_len(size, components)
}

/// Adds the moments of `points`, each taken about its component's mean, to `sums`.
pub(crate) fn add_moments(mixture: &Precisions, heeds_gaps: bool, points: &[f64], sums: &mut [f64]) {
    let (size, padded, count) = (mixture.size, mixture.padded, mixture.len());
    let mut points: Vec<&[f64]> = points.chunks_exact(size).collect();
    points.sort_by_cached_key(|point| pattern(point));
    let mut conditional = Conditional::new(mixture, heeds_gaps);
    // Per component: the first moment, the skew, the product with the gap level, then the second moment's rows.
    let mut moments = vec![0.0; count * (3 + size) * padded];
    vectorised(
        #[inline(always)]
        || {
            for point in points {
                conditional.on(point);
                let own = sums
                    .chunks_exact_mut(component_len(size, count))
                    .zip(moments.chunks_exact_mut((3 + size) * padded));
                for (this, (view, (sums, moments))) in conditional.views.iter().zip(own).enumerate() {
                    let weight = view.responsibility;
                    if weight < NEGLIGIBLE {
                        continue;
                    }
                    sums[conditional.gap_level()] += weight;
                    for (overlap, other) in
                        sums[GAP_LEVELS..].iter_mut().zip(&conditional.views).skip(this + 1)
                    {
                        if other.responsibility >= NEGLIGIBLE {
                            let both = weight + other.responsibility;
                            *overlap -= weight * (weight / both).ln()
                                + other.responsibility * (other.responsibility / both).ln();
                        }
                    }
                    let (first, rest) = moments.split_at_mut(padded);
                    let (skew, rest) = rest.split_at_mut(padded);
                    let (trend, second) = rest.split_at_mut(padded);
                    add_scaled(trend, weight * conditional.gap_level() as f64, &view.deviation);
                    add_scaled(first, weight, &view.deviation);
                    let excess =
                        (view.distance / (size - conditional.gaps.len()).max(1) as f64).min(10.0) - 1.0;
                    add_scaled(skew, weight * excess, &view.deviation);
                    for (at, row) in second.chunks_exact_mut(padded).enumerate() {
                        add_scaled(
                            &mut row[..(at + 1).next_multiple_of(BLOCK)],
                            weight * view.deviation[at],
                            &view.deviation,
                        );
                    }
                    for (at, &gap) in conditional.gaps.iter().enumerate() {
                        for (&other, covariance) in conditional.gaps[..=at]
                            .iter()
                            .zip(&view.gap_covariance[at * conditional.gaps.len()..])
                        {
                            second[gap * padded + other] += weight * covariance;
                        }
                    }
                }
            }
        },
    );
    for (sums, moments) in
        sums.chunks_exact_mut(component_len(size, count)).zip(moments.chunks_exact((3 + size) * padded))
    {
        let lengths = [size; 3].into_iter().chain(1..=size);
        let packed = moments.chunks_exact(padded).zip(lengths).flat_map(|(row, length)| &row[..length]);
        sums[GAP_LEVELS + count..].iter_mut().zip(packed).for_each(|(sum, moment)| *sum += moment);
    }
}

/// The pooled rows that one component explains.
#[derive(Clone)]
pub(super) struct Cluster {
    pub(super) rows: f64,
    pub(super) mean: DVector<f64>,
    /// The sum of squares and products about the mean.
    pub(super) scatter: DMatrix<f64>,
    /// Points from the mean to where the outlying rows are.
    pub(super) skew: DVector<f64>,
    pub(super) gap_levels: [f64; GAP_LEVELS],
    /// The sum of products of the gap level with the covariates about their mean.
    pub(super) gap_products: DVector<f64>,
    /// For each later cluster, the entropy of the rows' assignment to this one or that.
    pub(super) overlap: Vec<f64>,
}

impl Cluster {
    pub(super) fn read(sums: &[f64], components: &[Component]) -> Vec<Self> {
        let mut sums = Reader(sums);
        let read = |component: &Component| {
            let size = component.mean.len();
            let gap_levels: [f64; GAP_LEVELS] = std::array::from_fn(|_| sums.one());
            let rows = gap_levels.iter().sum::<f64>().max(1e-6);
            let overlap = sums.take(components.len()).to_vec();
            let shift = DVector::from_column_slice(sums.take(size)) / rows;
            let skew = DVector::from_column_slice(sums.take(size));
            let levels: f64 = gap_levels.iter().enumerate().map(|(level, rows)| level as f64 * rows).sum();
            let gap_products = DVector::from_column_slice(sums.take(size)) - &shift * levels;
            let scatter = sums.symmetric(size) - &shift * shift.transpose() * rows;
            Self {
                rows,
                mean: DVector::from_column_slice(&component.mean) + shift,
                scatter,
                skew,
                gap_levels,
                gap_products,
                overlap,
            }
        };
        components.iter().map(read).collect()
    }

    pub(super) fn joined(&self, other: &Self) -> Self {
        let (rows, apart) = (self.rows + other.rows, &other.mean - &self.mean);
        Self {
            rows,
            mean: &self.mean + &apart * (other.rows / rows),
            scatter: &self.scatter
                + &other.scatter
                + &apart * apart.transpose() * (self.rows * other.rows / rows),
            skew: &self.skew + &other.skew,
            gap_levels: std::array::from_fn(|level| self.gap_levels[level] + other.gap_levels[level]),
            gap_products: &self.gap_products + &other.gap_products,
            overlap: Vec::new(),
        }
    }
}
