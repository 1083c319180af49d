//! The maximisation step: components from pooled clusters, shrunk towards what all have in common.

use nalgebra::{DMatrix, DVector};

use super::cluster::Cluster;
use super::moments::MixtureMoments;
use super::{Component, MISSINGNESS_LEVELS};
use crate::math::{symmetric, triangle};

/// The weight of uncorrelated covariates in the common covariance, in rows.
const RIDGE: f64 = 5.0;
/// Keeps a covariate that is constant within the clusters from making that covariance singular.
const LEAST_VARIANCE: f64 = 1e-3;
/// The weight of the common covariance in each cluster's, in rows: so many, and so many more for each
/// covariate.
const PRIOR_ROWS: f64 = 5.0;
const PRIOR_ROWS_PER_COVARIATE: f64 = 0.75;
/// Denoising does most of that prior's work, so its weight is divided by this.
const DENOISED_PRIOR: f64 = 4.0;
/// New tables lack values in new places, so no level of missingness rules a component out. A level gets this
/// part of the component's rows at the levels just below it, this part of all rows' share, and a floor.
const SPILL_FROM_BELOW: f64 = 0.02;
const LEVELS_BELOW: usize = 2;
const SPILL_FROM_ALL: f64 = 0.003;
const LEAST_LEVEL_SHARE: f64 = 1e-6;

/// What the clusters share, towards which each is shrunk. The first `continuous` covariates are regressed on
/// the indicators after them.
pub(super) struct CommonPrior {
    continuous: usize,
    rows: f64,
    mean: DVector<f64>,
    indicator_covariance: DMatrix<f64>,
    /// The pooled covariance within the clusters.
    within: DMatrix<f64>,
    rows_by_level: [f64; MISSINGNESS_LEVELS],
    /// The weight of `within` in each cluster's covariance, in rows.
    prior_rows: f64,
    /// Once [`Self::denoising`] is on, the Cholesky factor of the covariance against which a cluster's is
    /// judged.
    reference: Option<DMatrix<f64>>,
}

/// The continuous covariates as `intercept + slopes * indicators`, with errors of the given covariance.
struct IndicatorRegression {
    intercept: DVector<f64>,
    slopes: DMatrix<f64>,
    errors: DMatrix<f64>,
}

impl CommonPrior {
    pub(super) fn new(clusters: &[Cluster], continuous: usize) -> Option<Self> {
        let pooled = clusters.iter().cloned().reduce(|pooled, next| pooled.joined(&next))?;
        let (size, rows) = (pooled.mean.len(), pooled.rows);
        let shrunk = |scatter: DMatrix<f64>| {
            let diagonal = DMatrix::from_diagonal(&scatter.diagonal().map(|sum| sum / rows + LEAST_VARIANCE));
            (scatter + diagonal * RIDGE) / (rows + RIDGE)
        };
        Some(Self {
            continuous,
            rows,
            within: shrunk(clusters.iter().map(|cluster| &cluster.scatter).sum()),
            indicator_covariance: shrunk(pooled.scatter).view_range(continuous.., continuous..).into_owned(),
            mean: pooled.mean,
            reference: None,
            rows_by_level: pooled.rows_by_level,
            prior_rows: PRIOR_ROWS + PRIOR_ROWS_PER_COVARIATE * size as f64,
        })
    }

    /// From now on a cluster differs from the others only in directions where chance cannot explain
    /// it, so that a small subgroup borrows the rest from the large ones. While the search is on,
    /// this would smother the small differences from which new clusters grow.
    pub(super) fn denoising(mut self, clusters: &[Cluster]) -> Option<Self> {
        self.prior_rows /= DENOISED_PRIOR;
        let precision = |cluster: &Cluster| {
            Some(self.covariance(cluster)?.cholesky()?.inverse() * (cluster.rows / self.rows))
        };
        let mean_precision: DMatrix<f64> = clusters.iter().map(precision).sum::<Option<_>>()?;
        self.reference = Some(mean_precision.cholesky()?.inverse().cholesky()?.unpack());
        Some(self)
    }

    /// A cluster's covariance, shrunk towards the common one.
    fn covariance(&self, cluster: &Cluster) -> Option<DMatrix<f64>> {
        let covariance =
            (&cluster.scatter + &self.within * self.prior_rows) / (cluster.rows + self.prior_rows);
        let Some(factor) = &self.reference else { return Some(covariance) };
        let whitened =
            factor.solve_lower_triangular(&factor.solve_lower_triangular(&covariance)?.transpose())?;
        let mut axes = symmetric::eigendecomposition(whitened, 1e-12)?;
        // By the Marchenko-Pastur law, chance spreads the eigenvalues' logarithms this far about zero.
        let chance = 2.0 * (covariance.nrows() as f64 / (cluster.rows + self.prior_rows)).sqrt();
        axes.eigenvalues.apply(|eigenvalue| {
            let log = eigenvalue.max(1e-12).ln();
            *eigenvalue = (log * log - chance * chance).max(0.0).sqrt().copysign(log).exp();
        });
        Some(factor * axes.recompose() * factor.transpose())
    }

    fn regression(&self, cluster: &Cluster) -> Option<IndicatorRegression> {
        let (split, covariance) = (self.continuous, self.covariance(cluster)?);
        let cross = covariance.view_range(split.., ..split);
        let slopes =
            covariance.view_range(split.., split..).into_owned().cholesky()?.solve(&cross).transpose();
        Some(IndicatorRegression {
            intercept: cluster.mean.rows_range(..split) - &slopes * cluster.mean.rows_range(split..),
            errors: covariance.view_range(..split, ..split) - &slopes * cross,
            slopes,
        })
    }

    /// The component that describes a cluster.
    pub(super) fn component(&self, cluster: &Cluster) -> Option<Component> {
        let IndicatorRegression { intercept, slopes, errors } = self.regression(cluster)?;
        let (split, size) = (self.continuous, self.mean.len());
        let mut mean = self.mean.clone();
        mean.rows_range_mut(..split).copy_from(&(intercept + &slopes * self.mean.rows_range(split..)));
        let cross = &slopes * &self.indicator_covariance;
        let mut covariance = DMatrix::zeros(size, size);
        covariance.view_range_mut(..split, ..split).copy_from(&(errors + &cross * slopes.transpose()));
        covariance.view_range_mut(..split, split..).copy_from(&cross);
        covariance.view_range_mut(split.., split..).copy_from(&self.indicator_covariance);
        covariance.fill_lower_triangle_with_upper_triangle();
        let missingness_trend = missingness_trend(cluster, &covariance)?;
        let (mean, covariance) = (mean.as_slice().to_vec(), covariance.as_slice().to_vec());
        let missingness_shares = std::array::from_fn(|level| {
            let nearby: f64 = cluster.rows_by_level[level.saturating_sub(LEVELS_BELOW)..level].iter().sum();
            (cluster.rows_by_level[level] + SPILL_FROM_BELOW * nearby) / cluster.rows
                + SPILL_FROM_ALL * self.rows_by_level[level] / self.rows
                + LEAST_LEVEL_SHARE
        });
        Some(Component {
            weight: cluster.rows / self.rows,
            mean,
            covariance,
            missingness_shares,
            missingness_trend,
            subgroup: 0,
            divide: None,
        })
    }

    /// The log-likelihood of the cluster's rows under a component of their own, up to a constant per row.
    pub(super) fn log_likelihood(&self, cluster: &Cluster) -> Option<f64> {
        let IndicatorRegression { slopes, errors, .. } = self.regression(cluster)?;
        let mut residual = DMatrix::identity(self.continuous, self.mean.len());
        residual.columns_range_mut(self.continuous..).copy_from(&-slopes);
        let factor = errors.cholesky()?;
        let misfit = factor.solve(&(&residual * &cluster.scatter * residual.transpose())).trace();
        Some(cluster.rows * ((cluster.rows / self.rows).ln() - 0.5 * factor.ln_determinant()) - 0.5 * misfit)
    }

    /// The Mahalanobis distance between two clusters' means, less what chance alone would give.
    pub(super) fn separation(&self, a: &Cluster, b: &Cluster) -> Option<f64> {
        let (first, second) = (self.regression(a)?, self.regression(b)?);
        let indicators = a.joined(b).mean.rows_range(self.continuous..).into_owned();
        let difference = first.intercept - second.intercept + (first.slopes - second.slopes) * indicators;
        let square = difference.dot(&((first.errors + second.errors) * 0.5).cholesky()?.solve(&difference));
        Some((square - self.continuous as f64 * (a.rows.recip() + b.rows.recip())).max(0.0).sqrt())
    }

    /// The number of parameters that one more component brings.
    pub(super) fn parameters(&self) -> f64 {
        let indicators = self.mean.len() - self.continuous;
        let (coefficients, covariances, weight) =
            (self.continuous * (1 + indicators), triangle(self.continuous), 1);
        (coefficients + covariances + weight) as f64
    }
}

/// The covariates' regression on the level of missingness, shrunk to nothing where chance explains it
/// (James-Stein).
fn missingness_trend(cluster: &Cluster, covariance: &DMatrix<f64>) -> Option<Vec<f64>> {
    let squares = cluster.level_squares.max(0.0) + 1.0;
    let trend = &cluster.level_products / squares;
    let evidence = squares * trend.dot(&covariance.clone().cholesky()?.solve(&trend));
    let kept = (1.0 - trend.len() as f64 / evidence.max(1e-9)).max(0.0);
    Some((trend * kept).data.into())
}

/// One step of EM that leaves the components and their subgroups in place.
pub(crate) fn refit(components: &mut [Component], continuous: usize, moments: &MixtureMoments) -> Option<()> {
    let clusters = Cluster::all(moments, components);
    let common = CommonPrior::new(&clusters, continuous)?.denoising(&clusters)?;
    // A component that every site withheld stays as it is.
    for (component, cluster) in
        components.iter_mut().zip(&clusters).filter(|(_, cluster)| cluster.rows >= 1.0)
    {
        *component = Component {
            subgroup: component.subgroup,
            divide: component.divide.take(),
            ..common.component(cluster)?
        };
    }
    Some(())
}
