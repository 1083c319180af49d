//! The maximisation step: components from pooled clusters, shrunk towards what all have in common.

use nalgebra::{DMatrix, DVector};

use super::moments::Cluster;
use super::{Component, GAP_LEVELS};

/// The weight of uncorrelated covariates in the common covariance, in rows.
const RIDGE: f64 = 5.0;

/// What the clusters share. The first `continuous` covariates are regressed on the labels after them.
pub(super) struct Common {
    continuous: usize,
    rows: f64,
    mean: DVector<f64>,
    label_covariance: DMatrix<f64>,
    within: DMatrix<f64>,
    gap_levels: [f64; GAP_LEVELS],
    /// The weight of `within` in each cluster's covariance, in rows.
    prior_rows: f64,
}

/// Continuous covariates as `intercept + slopes * labels`, with errors of the given covariance.
struct Regression {
    intercept: DVector<f64>,
    slopes: DMatrix<f64>,
    errors: DMatrix<f64>,
}

impl Common {
    pub(super) fn new(clusters: &[Cluster], continuous: usize) -> Option<Self> {
        let all = clusters.iter().cloned().reduce(|all, next| all.joined(&next))?;
        let (size, rows) = (all.mean.len(), all.rows);
        let shrunk = |scatter: DMatrix<f64>| {
            let diagonal = DMatrix::from_diagonal(&scatter.diagonal().map(|sum| sum / rows + 1e-3));
            (scatter + diagonal * RIDGE) / (rows + RIDGE)
        };
        Some(Self {
            continuous,
            rows,
            within: shrunk(clusters.iter().map(|cluster| &cluster.scatter).sum()),
            label_covariance: shrunk(all.scatter).view_range(continuous.., continuous..).into_owned(),
            mean: all.mean,
            gap_levels: all.gap_levels,
            prior_rows: 5.0 + 0.75 * size as f64,
        })
    }

    fn regression(&self, cluster: &Cluster) -> Option<Regression> {
        let split = self.continuous;
        let covariance =
            (&cluster.scatter + &self.within * self.prior_rows) / (cluster.rows + self.prior_rows);
        let cross = covariance.view_range(split.., ..split);
        let slopes =
            covariance.view_range(split.., split..).into_owned().cholesky()?.solve(&cross).transpose();
        Some(Regression {
            intercept: cluster.mean.rows_range(..split) - &slopes * cluster.mean.rows_range(split..),
            errors: covariance.view_range(..split, ..split) - &slopes * cross,
            slopes,
        })
    }

    pub(super) fn component(&self, cluster: &Cluster) -> Option<Component> {
        let Regression { intercept, slopes, errors } = self.regression(cluster)?;
        let (split, size) = (self.continuous, self.mean.len());
        let mut mean = self.mean.clone();
        mean.rows_range_mut(..split).copy_from(&(intercept + &slopes * self.mean.rows_range(split..)));
        let cross = &slopes * &self.label_covariance;
        let mut covariance = DMatrix::zeros(size, size);
        covariance.view_range_mut(..split, ..split).copy_from(&(errors + &cross * slopes.transpose()));
        covariance.view_range_mut(..split, split..).copy_from(&cross);
        covariance.view_range_mut(split.., split..).copy_from(&self.label_covariance);
        covariance.fill_lower_triangle_with_upper_triangle();
        let (mean, covariance) = (mean.as_slice().to_vec(), covariance.as_slice().to_vec());
        // New tables have gaps in new places, so no number of them rules a component out.
        let gappiness = std::array::from_fn(|level| {
            cluster.gap_levels[level] / cluster.rows + 0.01 * self.gap_levels[level] / self.rows + 1e-4
        });
        Some(Component { weight: cluster.rows / self.rows, mean, covariance, gappiness, subgroup: 0 })
    }

    /// The log-likelihood of the cluster's rows under a component of their own, up to a constant per row.
    pub(super) fn log_likelihood(&self, cluster: &Cluster) -> Option<f64> {
        let Regression { slopes, errors, .. } = self.regression(cluster)?;
        let mut residual = DMatrix::identity(self.continuous, self.mean.len());
        residual.columns_range_mut(self.continuous..).copy_from(&-slopes);
        let factor = errors.cholesky()?;
        let misfit = factor.solve(&(&residual * &cluster.scatter * residual.transpose())).trace();
        Some(cluster.rows * ((cluster.rows / self.rows).ln() - 0.5 * factor.ln_determinant()) - 0.5 * misfit)
    }

    /// The Mahalanobis distance between two clusters' means, less what chance alone would give.
    pub(super) fn separation(&self, a: &Cluster, b: &Cluster) -> Option<f64> {
        let (own, other) = (self.regression(a)?, self.regression(b)?);
        let labels = a.joined(b).mean.rows_range(self.continuous..).into_owned();
        let apart = own.intercept - other.intercept + (own.slopes - other.slopes) * labels;
        let square = apart.dot(&((own.errors + other.errors) * 0.5).cholesky()?.solve(&apart));
        Some((square - self.continuous as f64 * (a.rows.recip() + b.rows.recip())).max(0.0).sqrt())
    }

    /// The number of parameters that one more component brings.
    pub(super) fn parameters(&self) -> f64 {
        (self.continuous * (1 + self.mean.len() - self.continuous)
            + crate::sums::triangle(self.continuous)
            + 1) as f64
    }
}
