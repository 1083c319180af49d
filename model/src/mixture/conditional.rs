//! What each component says about a row's gaps, given its recorded covariates.

use nalgebra::{DMatrix, DVector};
use rand::RngExt;
use rand_distr::StandardNormal;

use super::inverse::invert;
use super::{Component, GAP_LEVELS, MAX_COMPONENTS};
use crate::error::{Error, well_formed};
use crate::math::kernels::dot;
use crate::math::random::{Random, pick};

/// Vectors are padded to whole blocks, so that no loop has a remainder.
pub(super) const BLOCK: usize = 8;
/// So many components are conditioned at once.
const SIDE_BY_SIDE: usize = 4;
/// However odd a row is, each further gap level is at most e to this power times as likely for it.
const LARGEST_TILT: f64 = 2.0;
/// No component is ever ruled out further than this, in log odds.
const LEAST_LOG_ODDS: f64 = -50.0;
/// No mean or covariance of standardised values comes near this.
const LARGEST_MOMENT: f64 = 1e12;

struct Precision {
    /// log weight − ½ log |Σ|
    log_scale: f64,
    gappiness: [f64; GAP_LEVELS],
    gap_trend: Vec<f64>,
    mean: Vec<f64>,
    /// Σ⁻¹, with padded rows.
    matrix: Vec<f64>,
}

impl Precision {
    /// The chance of a gap level, for a row with the given score: the trend tilts the usual shares.
    fn gap_chance(&self, level: usize, score: &[f64]) -> f64 {
        let tilt =
            dot(&self.gap_trend, &score[..self.gap_trend.len()]).clamp(-LARGEST_TILT, LARGEST_TILT).exp();
        let total = self.gappiness.iter().rev().fold(0.0, |total, share| total * tilt + share);
        self.gappiness[level] * tilt.powi(level as i32) / total
    }
}

/// A mixture in the form that makes conditioning cost the cube of the gaps, not of the covariates.
pub(super) struct Precisions {
    pub(super) size: usize,
    pub(super) padded: usize,
    components: Vec<Precision>,
}

impl Precisions {
    pub(super) fn new(components: &[Component], size: usize) -> Result<Self, Error> {
        let padded = size.next_multiple_of(BLOCK).max(BLOCK);
        well_formed(components.len() <= MAX_COMPONENTS, "subgroups")?;
        let invert = |component: &Component| {
            let sound = component.mean.len() == size
                && component.gap_trend.len() == size
                && component.covariance.len() == size * size
                && component
                    .mean
                    .iter()
                    .chain(&component.covariance)
                    .chain(&component.gap_trend)
                    .all(|value| value.abs() < LARGEST_MOMENT)
                && component.weight > 0.0
                && component.subgroup < MAX_COMPONENTS;
            let factor =
                sound.then(|| DMatrix::from_row_slice(size, size, &component.covariance).cholesky())??;
            let inverse = factor.inverse();
            let cell = |at: usize| inverse.get((at / padded, at % padded)).copied().unwrap_or(0.0);
            Some(Precision {
                log_scale: component.weight.ln() - 0.5 * factor.ln_determinant(),
                gappiness: component.gappiness.map(|share| share.clamp(1e-9, 1.0)),
                gap_trend: component.gap_trend.clone(),
                mean: component.mean.clone(),
                matrix: (0..size * padded).map(cell).collect(),
            })
        };
        let inverted: Vec<_> = components.iter().filter_map(invert).collect();
        well_formed(inverted.len() == components.len(), "subgroups")?;
        Ok(Self { size, padded, components: inverted })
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

    /// One component's Σ⁻¹.
    pub(super) fn matrix(&self, component: usize) -> DMatrix<f64> {
        DMatrix::from_fn(self.size, self.size, |row, column| {
            self.components[component].matrix[row * self.padded + column]
        })
    }

    pub(super) fn len(&self) -> usize {
        self.components.len()
    }
}

/// One component's view of the current row.
#[derive(Clone, Default)]
pub(super) struct View {
    pub(super) responsibility: f64,
    /// The row less the component's mean, with gaps at their conditional means.
    pub(super) deviation: Vec<f64>,
    /// Σ⁻¹ times the deviation.
    pub(super) score: Vec<f64>,
    /// The squared Mahalanobis distance of the recorded covariates.
    pub(super) distance: f64,
    /// The conditional covariance of the gaps.
    pub(super) gap_covariance: Vec<f64>,
    log_scale: f64,
}

/// Conditions a mixture on one row after another. Rows with the same gaps share the costly part.
pub(super) struct Conditional<'m> {
    pub(super) mixture: &'m Precisions,
    /// The search ignores the number of gaps, or components would form around the sites' habits.
    heeds_gaps: bool,
    pattern: Option<u64>,
    /// So many of the gaps are cells that were hidden on purpose, which says nothing about the row.
    pub(super) hidden: usize,
    pub(super) gaps: Vec<usize>,
    pub(super) views: Vec<View>,
    lanes: Vec<[f64; SIDE_BY_SIDE]>,
}

/// One bit for each gap.
pub(super) fn pattern(point: &[f64]) -> u64 {
    point.iter().fold(0, |bits, value| bits << 1 | u64::from(value.is_nan()))
}

/// `out += factor * row`
#[inline(always)]
pub(super) fn add_scaled(out: &mut [f64], factor: f64, row: &[f64]) {
    for (out, row) in out.as_chunks_mut::<BLOCK>().0.iter_mut().zip(row.as_chunks::<BLOCK>().0) {
        *out = std::array::from_fn(|at| out[at] + factor * row[at]);
    }
}

impl<'m> Conditional<'m> {
    pub(super) fn new(mixture: &'m Precisions, heeds_gaps: bool) -> Self {
        let view = View {
            deviation: vec![0.0; mixture.padded],
            score: vec![0.0; mixture.padded],
            ..View::default()
        };
        Self {
            mixture,
            heeds_gaps,
            pattern: None,
            hidden: 0,
            gaps: Vec::new(),
            views: vec![view; mixture.len()],
            lanes: Vec::new(),
        }
    }

    pub(super) fn gap_level(&self) -> usize {
        ((GAP_LEVELS - 1) * self.gaps.len().saturating_sub(self.hidden)).div_ceil(self.mixture.size)
    }

    #[inline(always)]
    fn change_gaps(&mut self, point: &[f64]) {
        self.gaps.clear();
        self.gaps.extend((0..point.len()).filter(|&at| point[at].is_nan()));
        let (size, padded) = (self.gaps.len(), self.mixture.padded);
        self.lanes.resize(size * size, [0.0; SIDE_BY_SIDE]);
        let groups = self.views.chunks_mut(SIDE_BY_SIDE).zip(self.mixture.components.chunks(SIDE_BY_SIDE));
        for (views, components) in groups {
            let matrices: [&[f64]; SIDE_BY_SIDE] =
                std::array::from_fn(|lane| &components[lane % components.len()].matrix[..]);
            for (place, &row) in self.gaps.iter().enumerate() {
                for (cell, &column) in self.lanes[place * size..][..=place].iter_mut().zip(&self.gaps) {
                    *cell = std::array::from_fn(|lane| matrices[lane][row * padded + column]);
                }
            }
            let log_determinants = invert(&mut self.lanes, size);
            for (lane, (view, component)) in views.iter_mut().zip(components).enumerate() {
                view.gap_covariance.clear();
                view.gap_covariance.extend(self.lanes.iter().map(|cell| cell[lane]));
                view.log_scale = component.log_scale - 0.5 * log_determinants[lane];
            }
        }
    }

    /// `point` holds the covariates, with NaN for gaps.
    #[inline(always)]
    pub(super) fn on(&mut self, point: &[f64]) {
        if self.pattern.replace(pattern(point)) != self.pattern {
            self.change_gaps(point);
        }
        let (padded, level) = (self.mixture.padded, self.gap_level());
        for (view, component) in self.views.iter_mut().zip(&self.mixture.components) {
            for ((deviation, value), mean) in view.deviation.iter_mut().zip(point).zip(&component.mean) {
                *deviation = if value.is_nan() { 0.0 } else { value - mean };
            }
            for (block, score) in view.score.as_chunks_mut::<BLOCK>().0.iter_mut().enumerate() {
                let mut sum = [0.0; BLOCK];
                for (row, &deviation) in component.matrix.chunks_exact(padded).zip(&view.deviation) {
                    add_scaled(&mut sum, deviation, &row[block * BLOCK..][..BLOCK]);
                }
                *score = sum;
            }
            for (at, &gap) in self.gaps.iter().enumerate() {
                let covariance = view.gap_covariance[at * self.gaps.len()..].iter().zip(&self.gaps);
                view.deviation[gap] =
                    -covariance.map(|(covariance, &other)| covariance * view.score[other]).sum::<f64>();
            }
            for &gap in &self.gaps {
                add_scaled(&mut view.score, view.deviation[gap], &component.matrix[gap * padded..][..padded]);
            }
            view.distance = dot(&view.deviation, &view.score);
            view.responsibility = view.log_scale - 0.5 * view.distance;
            if self.heeds_gaps {
                view.responsibility += component.gap_chance(level, &view.score).ln();
            }
        }
        let best = self.views.iter().fold(f64::MIN, |best, view| best.max(view.responsibility));
        self.views
            .iter_mut()
            .for_each(|view| view.responsibility = (view.responsibility - best).max(LEAST_LOG_ODDS).exp());
        let total: f64 = self.views.iter().map(|view| view.responsibility).sum();
        self.views.iter_mut().for_each(|view| view.responsibility /= total);
    }

    /// The mean of the `nth` gap in one component.
    pub(super) fn component_mean(&self, component: usize, nth: usize) -> f64 {
        self.mixture.components[component].mean[self.gaps[nth]]
            + self.views[component].deviation[self.gaps[nth]]
    }

    /// Mean and variance of the `nth` gap, over all components.
    pub(super) fn gap(&self, nth: usize) -> (f64, f64) {
        let (mut mean, mut square) = (0.0, 0.0);
        for (component, view) in self.views.iter().enumerate() {
            let own = self.component_mean(component, nth);
            mean += view.responsibility * own;
            square += view.responsibility * (own * own + view.gap_covariance[nth * (self.gaps.len() + 1)]);
        }
        (mean, (square - mean * mean).max(0.0))
    }

    /// How far one draw of the `nth` gap lies from its mean, in standard deviations.
    pub(super) fn draw_deviation(&self, nth: usize, random: &mut Random) -> f64 {
        let component = pick(&self.views.iter().map(|view| view.responsibility).collect::<Vec<_>>(), random);
        let spread = self.views[component].gap_covariance[nth * (self.gaps.len() + 1)].max(0.0).sqrt();
        let (mean, variance) = self.gap(nth);
        (self.component_mean(component, nth) + spread * random.sample::<f64, _>(StandardNormal) - mean)
            / (variance.sqrt() + 1e-12)
    }

    /// One joint draw of the gaps: a component first, then its Gaussian.
    pub(super) fn draw(&self, random: &mut Random) -> Vec<f64> {
        let component = pick(&self.views.iter().map(|view| view.responsibility).collect::<Vec<_>>(), random);
        let size = self.gaps.len();
        let covariance = DMatrix::from_row_slice(size, size, &self.views[component].gap_covariance);
        let factor =
            covariance.cholesky().map_or_else(|| DMatrix::zeros(size, size), |factor| factor.unpack());
        let noise = factor * DVector::from_fn(size, |_, _| random.sample::<f64, _>(StandardNormal));
        (0..size).map(|nth| self.component_mean(component, nth) + noise[nth]).collect()
    }

    pub(super) fn standardised_residuals(&self, covariate: usize) -> impl Iterator<Item = f64> {
        let diagonal = covariate * (self.mixture.padded + 1);
        let pairs = self.views.iter().zip(&self.mixture.components);
        pairs.map(move |(view, component)| view.score[covariate] / component.matrix[diagonal].sqrt())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bivariate_normal_is_conditioned_as_in_the_textbook() {
        let component = Component {
            weight: 1.0,
            mean: vec![1.0, 2.0],
            covariance: vec![4.0, 1.2, 1.2, 1.0],
            gappiness: [1.0; GAP_LEVELS],
            gap_trend: vec![0.0; 2],
            subgroup: 0,
        };
        let precisions = Precisions::new(&[component], 2).unwrap();
        let mut conditional = Conditional::new(&precisions, true);
        conditional.on(&[3.0, f64::NAN]);
        let (mean, variance) = conditional.gap(0);
        assert!((mean - 2.6).abs() < 1e-12 && (variance - 0.64).abs() < 1e-12);
        assert!((conditional.views[0].distance - 1.0).abs() < 1e-12);
    }

    #[test]
    fn responsibilities_follow_the_density_of_what_is_recorded() {
        let component = |variance: f64| Component {
            weight: 0.5,
            mean: vec![0.0; 2],
            covariance: vec![variance, 0.5, 0.5, 9.0],
            gappiness: [1.0; GAP_LEVELS],
            gap_trend: vec![0.0; 2],
            subgroup: 0,
        };
        let precisions = Precisions::new(&[component(1.0), component(4.0)], 2).unwrap();
        let mut conditional = Conditional::new(&precisions, true);
        conditional.on(&[0.0, f64::NAN]);
        assert!((conditional.views[0].responsibility - 2.0 / 3.0).abs() < 1e-12);
    }
}
