//! A mixture in the form that makes conditioning cost the cube of the gaps, not of the covariates.

use nalgebra::{DMatrix, DVector};

use super::lanes::lane_count;
use super::{Component, GAP_LEVELS, MAX_COMPONENTS};
use crate::error::{Error, well_formed};
use crate::math::kernels::dot;

/// Vectors are padded to whole blocks, so that no loop has a remainder.
pub(super) const BLOCK: usize = 8;
/// However odd a row is, each further gap level is at most e to this power times as likely for it.
const LARGEST_TILT: f64 = 2.0;
/// No mean or covariance of standardised values comes near this.
const LARGEST_MOMENT: f64 = 1e12;
/// Keeps the logarithm of a gap level's chance finite.
const LEAST_CHANCE: f64 = 1e-9;

pub(super) struct Precision {
    /// log weight − ½ log |Σ|
    pub(super) log_scale: f64,
    pub(super) mean: Vec<f64>,
    /// Σ⁻¹
    pub(super) matrix: DMatrix<f64>,
    gappiness: [f64; GAP_LEVELS],
    /// Σ⁻¹ times the gap trend.
    gap_slopes: Vec<f64>,
}

impl Precision {
    fn new(component: &Component, size: usize) -> Option<Self> {
        let Component { weight, mean, covariance, gappiness, gap_trend, subgroup } = component;
        let sound = mean.len() == size
            && gap_trend.len() == size
            && covariance.len() == size * size
            && mean.iter().chain(covariance).chain(gap_trend).all(|value| value.abs() < LARGEST_MOMENT)
            && *weight > 0.0
            && *subgroup < MAX_COMPONENTS;
        if !sound {
            return None;
        }
        let factor = DMatrix::from_row_slice(size, size, covariance).cholesky()?;
        let mut root = DMatrix::identity(size, size);
        factor.l_dirty().solve_lower_triangular_mut(&mut root);
        Some(Self {
            log_scale: weight.ln() - 0.5 * factor.ln_determinant(),
            mean: mean.clone(),
            matrix: root.transpose() * root,
            gappiness: gappiness.map(|share| share.clamp(LEAST_CHANCE, 1.0)),
            gap_slopes: factor.solve(&DVector::from_column_slice(gap_trend)).data.into(),
        })
    }

    /// The chance of a gap level, for a row with the given deviation: the trend tilts the usual shares.
    #[inline(always)]
    pub(super) fn gap_chance(&self, level: usize, deviation: &[f64]) -> f64 {
        let tilt =
            dot(&self.gap_slopes, &deviation[..self.mean.len()]).clamp(-LARGEST_TILT, LARGEST_TILT).exp();
        let total = self.gappiness.iter().rev().fold(0.0, |total, share| total * tilt + share);
        self.gappiness[level] * tilt.powi(level as i32) / total
    }
}

/// The means and precision matrices of as many components as there are lanes, interleaved. The last batch may repeat some.
pub(super) struct Batch {
    pub(super) mean: Vec<f64>,
    pub(super) matrix: Vec<f64>,
}

impl Batch {
    fn new(components: &[Precision], lanes: usize) -> Self {
        let interleave = |part: fn(&Precision) -> &[f64]| {
            let mut all = vec![0.0; part(&components[0]).len() * lanes];
            for (lane, component) in components.iter().cycle().take(lanes).enumerate() {
                all.chunks_exact_mut(lanes).zip(part(component)).for_each(|(cell, &own)| cell[lane] = own);
            }
            all
        };
        Self { mean: interleave(|own| &own.mean), matrix: interleave(|own| own.matrix.as_slice()) }
    }
}

pub(super) struct Precisions {
    pub(super) size: usize,
    pub(super) padded: usize,
    pub(super) components: Vec<Precision>,
    pub(super) lanes: usize,
    pub(super) batches: Vec<Batch>,
}

impl Precisions {
    pub(super) fn new(components: &[Component], size: usize) -> Result<Self, Error> {
        well_formed(components.len() <= MAX_COMPONENTS, "subgroups")?;
        let inverted: Vec<_> = components.iter().filter_map(|own| Precision::new(own, size)).collect();
        well_formed(inverted.len() == components.len(), "subgroups")?;
        let lanes = lane_count();
        Ok(Self {
            size,
            padded: size.next_multiple_of(BLOCK).max(BLOCK),
            lanes,
            batches: inverted.chunks(lanes).map(|own| Batch::new(own, lanes)).collect(),
            components: inverted,
        })
    }

    /// The distribution that all of `components` share: that of the covariates from `first` on.
    pub(super) fn of_labels(components: &[Component], first: usize) -> Result<Self, Error> {
        let Some(all) = components.first().filter(|all| all.mean.len() > first) else {
            return Self::new(&[], 0);
        };
        let rows = all.covariance.chunks_exact(all.mean.len()).skip(first);
        let labels = Component {
            mean: all.mean[first..].to_vec(),
            gap_trend: all.gap_trend[first..].to_vec(),
            covariance: rows.flat_map(|row| &row[first..]).copied().collect(),
            ..all.clone()
        };
        Self::new(&[labels], all.mean.len() - first)
    }

    pub(super) fn len(&self) -> usize {
        self.components.len()
    }
}
