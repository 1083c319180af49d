//! The search for the number of components, by split-and-merge EM: split them all, let EM settle, merge what
//! does not pay for its parameters, and go on while that finds more.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::cluster::Cluster;
use super::maximisation::CommonPrior;
use super::moments::MixtureMoments;
use super::{Component, MISSINGNESS_LEVELS};
use crate::math::symmetric;

/// The first steps have a single component, and learn to impute the missing values.
const FIRST_STEPS: u32 = 5;
const STEPS_AFTER_SPLITTING: u32 = 10;
/// The log-likelihood that a parameter must earn. Splitting a Gaussian with missing values earns about 1.
const PARAMETER_PENALTY: f64 = 1.5;
/// The log-likelihood that a component must earn besides that of its parameters.
const COMPONENT_PENALTY: f64 = 10.0;
/// Means must be this many standard deviations apart for two subgroups; a valley needs at least 2.
const SUBGROUP_SEPARATION: f64 = 3.3;
const MOST_CYCLES: u32 = 6;
/// A step's cost grows with the clusters. Where so many pay, they only follow a skewed table's curves, as the
/// network does.
const MOST_CLUSTERS: usize = 8;
/// Each of the two ways to split gets a try before the search gives up.
const PATIENCE: u32 = 2;
/// A handful of rows is no subgroup, and its component would describe those very patients.
const FEWEST_ROWS: f64 = 20.0;
/// A cluster is split only if it has so many rows for each covariate, beyond two of the smallest clusters.
const ROWS_PER_COVARIATE: f64 = 4.0;
/// The share of a cluster's rows that is split off, and how far the two parts move, in standard deviations.
const EVEN_SPLIT: (f64, f64) = (0.5, 0.8);
const SPLIT_OF_OUTLIERS: (f64, f64) = (0.2, 0.7);
/// The parts lose only so much of the variance that their distance explains, and so stay positive definite.
const NARROWING: f64 = 0.8;

/// How far the search has come. A cycle is one round of splitting and merging, and has several steps of EM.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct ComponentSearch {
    cycle: u32,
    step: u32,
    is_split: bool,
    /// The most clusters that a cycle has ended with.
    most_found: usize,
    /// The number of cycles since `most_found` last grew.
    fruitless: u32,
}

impl ComponentSearch {
    /// The mixture from which the search starts: one standard normal component in so many covariates.
    pub(crate) fn start(size: usize) -> Vec<Component> {
        let covariance = DMatrix::<f64>::identity(size, size).as_slice().to_vec();
        vec![Component {
            weight: 1.0,
            mean: vec![0.0; size],
            covariance,
            missingness_shares: [1.0; MISSINGNESS_LEVELS],
            missingness_trend: vec![0.0; size],
            subgroup: 0,
            divide: None,
        }]
    }

    /// Whether the next step is the last with a single component.
    pub(crate) fn is_about_to_split(&self) -> bool {
        self.step + 1 >= FIRST_STEPS
    }

    /// Ends the search once it has split and merged.
    pub(crate) fn split_no_further(&mut self) {
        if self.cycle > 0 {
            self.fruitless = PATIENCE;
        }
    }

    /// Takes the pooled moments of `components` and replaces them. Returns whether the search is
    /// over, or `None` if the sums cannot be moments.
    pub(crate) fn advance(
        &mut self,
        components: &mut Vec<Component>,
        continuous: usize,
        moments: &MixtureMoments,
    ) -> Option<bool> {
        let mut clusters = Cluster::all(moments, components);
        let mut is_done = false;
        self.step += 1;
        if self.is_split && self.step >= STEPS_AFTER_SPLITTING {
            if !merge_unprofitable(&mut clusters, continuous)? {
                self.fruitless = if clusters.len() > self.most_found.max(1) { 0 } else { self.fruitless + 1 };
                self.most_found = self.most_found.max(clusters.len());
                (self.cycle, self.step, self.is_split) = (self.cycle + 1, 0, false);
            }
        } else if !self.is_split && (self.cycle > 0 || self.step >= FIRST_STEPS) {
            is_done = continuous == 0
                || self.cycle >= MOST_CYCLES
                || self.fruitless >= PATIENCE
                || clusters.len() + 2 >= MOST_CLUSTERS;
            if !is_done {
                clusters = split(clusters, continuous, self.cycle % 2 == 1)?;
                (self.step, self.is_split) = (0, true);
            }
        }
        let common = CommonPrior::new(&clusters, continuous)?;
        let common = if is_done { common.denoising(&clusters)? } else { common };
        *components = clusters.iter().map(|cluster| common.component(cluster)).collect::<Option<_>>()?;
        if is_done {
            components
                .iter_mut()
                .zip(subgroups(clusters, &common)?)
                .for_each(|(component, subgroup)| component.subgroup = subgroup);
        }
        Some(is_done)
    }
}

/// Splits the largest clusters in two: along their widest axis, or towards their outlying rows,
/// which is where a small subgroup hides.
fn split(mut clusters: Vec<Cluster>, continuous: usize, towards_outliers: bool) -> Option<Vec<Cluster>> {
    let common = CommonPrior::new(&clusters, continuous)?;
    clusters.sort_by(|a, b| b.rows.total_cmp(&a.rows));
    for index in 0..clusters.len().min(MOST_CLUSTERS.saturating_sub(clusters.len())) {
        let cluster = &clusters[index];
        let size = cluster.mean.len();
        if cluster.rows < ROWS_PER_COVARIATE * size as f64 + 2.0 * FEWEST_ROWS {
            break;
        }
        let covariance = DMatrix::from_row_slice(size, size, &common.component(cluster)?.covariance);
        let mut direction = DVector::zeros(size);
        if towards_outliers {
            direction.rows_range_mut(..continuous).copy_from(&cluster.skew.rows_range(..continuous));
        } else {
            let of_numbers = covariance.view_range(..continuous, ..continuous).into_owned();
            let axes = symmetric::eigendecomposition(of_numbers, 1e-9)?;
            direction
                .rows_range_mut(..continuous)
                .copy_from(&axes.eigenvectors.column(axes.eigenvalues.imax()));
        }
        // A step of one Mahalanobis unit, shared out so that mean and covariance stay as they were.
        let step = &direction / direction.dot(&covariance.cholesky()?.solve(&direction)).sqrt().max(1e-12);
        let (share, separation) = if towards_outliers { SPLIT_OF_OUTLIERS } else { EVEN_SPLIT };
        let scatter = &cluster.scatter
            - &step * step.transpose() * (cluster.rows * separation * separation * NARROWING);
        let part = |share: f64, sign: f64| Cluster {
            rows: cluster.rows * share,
            mean: &cluster.mean + &step * (sign * separation * ((1.0 - share) / share).sqrt()),
            scatter: &scatter * share,
            ..cluster.clone()
        };
        let (near, far) = (part(1.0 - share, -1.0), part(share, 1.0));
        let is_sound = |part: &Cluster| {
            part.scatter.view_range(..continuous, ..continuous).into_owned().cholesky().is_some()
        };
        if is_sound(&near) && is_sound(&far) {
            clusters[index] = near;
            clusters.push(far);
        }
    }
    Some(clusters)
}

/// All pairs of indices below `count`, the smaller first.
fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(|second| (0..second).map(move |first| (first, second)))
}

/// Merges the pairs that lose less likelihood than they save in parameters; returns whether any did.
/// Each cluster merges once at most, because its overlaps are then out of date.
fn merge_unprofitable(clusters: &mut Vec<Cluster>, continuous: usize) -> Option<bool> {
    let common = CommonPrior::new(clusters, continuous)?;
    let log_likelihoods: Vec<f64> =
        clusters.iter().map(|cluster| common.log_likelihood(cluster)).collect::<Option<_>>()?;
    let mut gains = Vec::new();
    for (a, b) in pairs(clusters.len()) {
        let gain = log_likelihoods[a] + log_likelihoods[b] + clusters[a].overlap[b]
            - common.log_likelihood(&clusters[a].joined(&clusters[b]))?;
        if gain < PARAMETER_PENALTY * common.parameters() + COMPONENT_PENALTY
            || clusters[a].rows.min(clusters[b].rows) < FEWEST_ROWS
        {
            gains.push((gain, a, b));
        }
    }
    gains.sort_by(|first, second| first.0.total_cmp(&second.0));
    let (mut single, mut merged): (Vec<_>, Vec<_>) = (clusters.drain(..).map(Some).collect(), Vec::new());
    // A cluster waits for its best partner, rather than take a worse one.
    let mut spoken_for = vec![false; single.len()];
    for &(_, a, b) in &gains {
        if !spoken_for[a] && !spoken_for[b] {
            merged.push(single[a].take()?.joined(&single[b].take()?));
        }
        (spoken_for[a], spoken_for[b]) = (true, true);
    }
    clusters.extend(single.into_iter().flatten().chain(merged));
    Some(!gains.is_empty())
}

/// Each cluster's subgroup. Skew and heavy tails take several components, whose means lie close.
fn subgroups(clusters: Vec<Cluster>, common: &CommonPrior) -> Option<Vec<usize>> {
    let mut subgroup = vec![0; clusters.len()];
    let mut groups: Vec<(Cluster, Vec<usize>)> =
        clusters.into_iter().enumerate().map(|(index, cluster)| (cluster, vec![index])).collect();
    loop {
        let separations = pairs(groups.len())
            .map(|(a, b)| Some((common.separation(&groups[a].0, &groups[b].0)?, a, b)))
            .collect::<Option<Vec<_>>>()?;
        let closest = separations.into_iter().min_by(|first, second| first.0.total_cmp(&second.0));
        let Some((_, keep, gone)) = closest.filter(|&(separation, ..)| separation < SUBGROUP_SEPARATION)
        else {
            break;
        };
        let (cluster, members) = groups.remove(gone);
        groups[keep].0 = groups[keep].0.joined(&cluster);
        groups[keep].1.extend(members);
    }
    groups.sort_by(|a, b| b.0.rows.total_cmp(&a.0.rows));
    for (number, (_, members)) in groups.iter().enumerate() {
        members.iter().for_each(|&member| subgroup[member] = number);
    }
    Some(subgroup)
}
