//! The meaning of pooled moments: the rows that each component explains.

use nalgebra::{DMatrix, DVector};

use super::moments::{ComponentMoments, Moments};
use super::{Component, GAP_LEVELS};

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
    /// `moments` were taken about the means of `components`.
    pub(super) fn all(moments: &Moments, components: &[Component]) -> Vec<Self> {
        moments
            .components
            .iter()
            .zip(components)
            .map(|(moments, own)| Self::new(moments, &own.mean))
            .collect()
    }

    fn new(moments: &ComponentMoments, origin: &[f64]) -> Self {
        let vector = DVector::from_column_slice;
        let rows = moments.gap_levels.iter().sum::<f64>().max(1e-6);
        let levels: f64 =
            moments.gap_levels.iter().enumerate().map(|(level, rows)| level as f64 * rows).sum();
        let shift = vector(&moments.first) / rows;
        Self {
            rows,
            scatter: moments.second.matrix() - &shift * shift.transpose() * rows,
            skew: vector(&moments.skew),
            gap_levels: moments.gap_levels,
            gap_products: vector(&moments.gap_products) - &shift * levels,
            overlap: moments.overlap.clone(),
            mean: vector(origin) + shift,
        }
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
