//! The meaning of pooled moments: the rows that each component explains.

use nalgebra::{DMatrix, DVector};

use super::moments::{ComponentMoments, Moments};
use super::{Component, GAP_LEVELS};

/// Keeps the mean of a component finite that every site withheld.
const LEAST_ROWS: f64 = 1e-6;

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
    /// The gap level's sum of products with the covariates, and of squares, about its mean at each site.
    pub(super) gap_products: DVector<f64>,
    pub(super) gap_squares: f64,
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
        let ComponentMoments { central, skew, gap_trend } = moments;
        let rows = central.gap_levels.iter().sum::<f64>().max(LEAST_ROWS);
        let shift = vector(&central.first) / rows;
        Self {
            rows,
            scatter: central.second.matrix() - &shift * shift.transpose() * rows,
            skew: vector(skew),
            gap_levels: central.gap_levels,
            gap_products: vector(&gap_trend.products),
            gap_squares: gap_trend.squares,
            overlap: central.overlap.clone(),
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
            gap_squares: self.gap_squares + other.gap_squares,
            overlap: Vec::new(),
        }
    }
}
