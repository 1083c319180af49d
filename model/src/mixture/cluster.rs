//! The meaning of pooled moments: the rows that each component explains.

use nalgebra::{DMatrix, DVector};

use super::moments::{ComponentMoments, MixtureMoments};
use super::{Component, MISSINGNESS_LEVELS};

/// Keeps a component's mean finite if every site withheld the component.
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
    pub(super) rows_by_level: [f64; MISSINGNESS_LEVELS],
    /// The sums of products of the level of missingness with the covariates, and of its squares. The level is
    /// centred at its mean at each site.
    pub(super) level_products: DVector<f64>,
    pub(super) level_squares: f64,
    /// For each later cluster, the entropy of the rows' assignment to this one or that.
    pub(super) overlap: Vec<f64>,
}

impl Cluster {
    /// Each component's cluster, from `moments` that were taken about the means of `components`.
    pub(super) fn all(moments: &MixtureMoments, components: &[Component]) -> Vec<Self> {
        moments
            .components
            .iter()
            .zip(components)
            .map(|(moments, component)| Self::new(moments, &component.mean))
            .collect()
    }

    fn new(moments: &ComponentMoments, origin: &[f64]) -> Self {
        let vector = DVector::from_column_slice;
        let ComponentMoments { central, skew, missingness_trend } = moments;
        let rows = central.rows_by_level.iter().sum::<f64>().max(LEAST_ROWS);
        let shift = vector(&central.first) / rows;
        Self {
            rows,
            scatter: central.second.matrix() - &shift * shift.transpose() * rows,
            skew: vector(skew),
            rows_by_level: central.rows_by_level,
            level_products: vector(&missingness_trend.products),
            level_squares: missingness_trend.squares,
            overlap: central.overlap.clone(),
            mean: vector(origin) + shift,
        }
    }

    /// The cluster of the rows of both.
    pub(super) fn joined(&self, other: &Self) -> Self {
        let (rows, difference) = (self.rows + other.rows, &other.mean - &self.mean);
        Self {
            rows,
            mean: &self.mean + &difference * (other.rows / rows),
            scatter: &self.scatter
                + &other.scatter
                + &difference * difference.transpose() * (self.rows * other.rows / rows),
            skew: &self.skew + &other.skew,
            rows_by_level: std::array::from_fn(|level| {
                self.rows_by_level[level] + other.rows_by_level[level]
            }),
            level_products: &self.level_products + &other.level_products,
            level_squares: self.level_squares + other.level_squares,
            overlap: Vec::new(),
        }
    }
}
