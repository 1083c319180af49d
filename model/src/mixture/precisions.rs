//! A mixture as precision matrices, with which conditioning costs the cube of the number of missing
//! covariates, not of all.

use nalgebra::{DMatrix, DVector};

use super::lanes::lane_count;
use super::{Component, Divide, MAX_COMPONENTS, MISSINGNESS_LEVELS};
use crate::error::{Error, well_formed};
use crate::math::kernels::dot;

/// Vectors are padded to whole blocks, so that no loop has a remainder.
pub(super) const BLOCK: usize = 8;
/// However odd a row is, each further level of missingness is at most e to this power times as likely for it.
const LARGEST_TILT: f64 = 2.0;
/// No mean or covariance of standardised values comes near this.
const LARGEST_MOMENT: f64 = 1e12;
/// Keeps the log probability of a level of missingness finite.
const LEAST_PROBABILITY: f64 = 1e-9;

/// One component, with its covariance inverted.
pub(super) struct Precision {
    /// log weight − ½ log |Σ|
    pub(super) log_scale: f64,
    pub(super) mean: Vec<f64>,
    /// Σ⁻¹
    pub(super) matrix: DMatrix<f64>,
    missingness_shares: [f64; MISSINGNESS_LEVELS],
    /// Σ⁻¹ times the missingness trend.
    missingness_slopes: Vec<f64>,
}

impl Precision {
    fn new(component: &Component, size: usize) -> Option<Self> {
        let Component { weight, mean, covariance, missingness_shares, missingness_trend, subgroup, divide } =
            component;
        let is_sound = mean.len() == size
            && missingness_trend.len() == size
            && covariance.len() == size * size
            && mean
                .iter()
                .chain(covariance)
                .chain(missingness_trend)
                .all(|value| value.abs() < LARGEST_MOMENT)
            && *weight > 0.0
            && *subgroup < MAX_COMPONENTS
            && divide.iter().all(Divide::is_sound);
        if !is_sound {
            return None;
        }
        let factor = DMatrix::from_row_slice(size, size, covariance).cholesky()?;
        let mut root = DMatrix::identity(size, size);
        factor.l_dirty().solve_lower_triangular_mut(&mut root);
        Some(Self {
            log_scale: weight.ln() - 0.5 * factor.ln_determinant(),
            mean: mean.clone(),
            matrix: root.transpose() * root,
            missingness_shares: missingness_shares.map(|share| share.clamp(LEAST_PROBABILITY, 1.0)),
            missingness_slopes: factor.solve(&DVector::from_column_slice(missingness_trend)).data.into(),
        })
    }

    /// The probability of a level of missingness, for a row with the given deviation: the trend tilts the
    /// usual shares.
    #[inline(always)]
    pub(super) fn level_probability(&self, level: usize, deviation: &[f64]) -> f64 {
        let tilt = dot(&self.missingness_slopes, &deviation[..self.mean.len()])
            .clamp(-LARGEST_TILT, LARGEST_TILT)
            .exp();
        let total = self.missingness_shares.iter().rev().fold(0.0, |total, share| total * tilt + share);
        self.missingness_shares[level] * tilt.powi(level as i32) / total
    }
}

/// The means and precision matrices of as many components as there are lanes, interleaved. The last batch may repeat some.
pub(super) struct ComponentBatch {
    pub(super) mean: Vec<f64>,
    pub(super) matrix: Vec<f64>,
}

impl ComponentBatch {
    fn new(components: &[Precision], lanes: usize) -> Self {
        let interleave = |part: fn(&Precision) -> &[f64]| {
            let mut interleaved = vec![0.0; part(&components[0]).len() * lanes];
            for (lane, component) in components.iter().cycle().take(lanes).enumerate() {
                interleaved
                    .chunks_exact_mut(lanes)
                    .zip(part(component))
                    .for_each(|(cell, &number)| cell[lane] = number);
            }
            interleaved
        };
        Self {
            mean: interleave(|component| &component.mean),
            matrix: interleave(|component| component.matrix.as_slice()),
        }
    }
}

/// All components, singly and in batches.
pub(super) struct Precisions {
    /// The number of covariates.
    pub(super) size: usize,
    /// The number of covariates, rounded up to whole blocks.
    pub(super) padded: usize,
    pub(super) components: Vec<Precision>,
    pub(super) lanes: usize,
    pub(super) batches: Vec<ComponentBatch>,
}

impl Precisions {
    pub(super) fn new(components: &[Component], size: usize) -> Result<Self, Error> {
        well_formed(components.len() <= MAX_COMPONENTS, "subgroups")?;
        let inverted: Vec<_> =
            components.iter().filter_map(|component| Precision::new(component, size)).collect();
        well_formed(inverted.len() == components.len(), "subgroups")?;
        let lanes = lane_count();
        Ok(Self {
            size,
            padded: size.next_multiple_of(BLOCK).max(BLOCK),
            lanes,
            batches: inverted.chunks(lanes).map(|batch| ComponentBatch::new(batch, lanes)).collect(),
            components: inverted,
        })
    }

    /// The distribution that all of `components` share: that of the indicators, which are the covariates from
    /// `first` on.
    pub(super) fn of_categories(components: &[Component], first: usize) -> Result<Self, Error> {
        let Some(joint) = components.first().filter(|joint| joint.mean.len() > first) else {
            return Self::new(&[], 0);
        };
        let rows = joint.covariance.chunks_exact(joint.mean.len()).skip(first);
        let indicators = Component {
            mean: joint.mean[first..].to_vec(),
            missingness_trend: joint.missingness_trend[first..].to_vec(),
            covariance: rows.flat_map(|row| &row[first..]).copied().collect(),
            ..joint.clone()
        };
        Self::new(&[indicators], joint.mean.len() - first)
    }

    pub(super) fn len(&self) -> usize {
        self.components.len()
    }
}
