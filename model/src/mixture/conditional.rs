//! What each component says about a row's gaps, given its recorded covariates.

use bytemuck::{cast_slice, cast_slice_mut};
use nalgebra::{DMatrix, DVector};
use pulp::{Arch, Simd, WithSimd};
use rand::RngExt;
use rand_distr::StandardNormal;

use super::GAP_LEVELS;
use super::inverse::invert;
use super::lanes::{add_product, dots, lanes};
use super::precisions::Precisions;
use crate::math::kernels::dot;
use crate::math::random::{Random, pick};

/// No component is ever ruled out further than this, in log odds.
const LEAST_LOG_ODDS: f64 = -50.0;

/// One component's view of the current row.
#[derive(Clone, Default)]
pub(super) struct View {
    pub(super) responsibility: f64,
    /// The row less the component's mean, with gaps at their conditional means.
    pub(super) deviation: Vec<f64>,
    /// The squared Mahalanobis distance of the recorded covariates.
    pub(super) distance: f64,
    /// Of the density, with the current gaps.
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
    recorded: Vec<usize>,
    pub(super) views: Vec<View>,
    /// For each batch of components, the conditional covariance of the gaps.
    covariances: Vec<Vec<f64>>,
    /// For the batch at hand: the deviation, and at each gap Σ⁻¹ times its recorded part.
    deviation: Vec<f64>,
    pulls: Vec<f64>,
}

/// One bit for each gap.
fn pattern(point: &[f64]) -> u64 {
    point.iter().fold(0, |bits, value| bits << 1 | u64::from(value.is_nan()))
}

/// [`Conditional::on`], for whichever vector instructions there are.
struct Conditioning<'c, 'm>(&'c mut Conditional<'m>, &'c [f64]);

impl WithSimd for Conditioning<'_, '_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self(conditional, point) = self;
        let pattern = Some(pattern(point));
        if conditional.pattern != pattern {
            conditional.pattern = pattern;
            conditional.change_gaps(simd, point);
        }
        for batch in 0..conditional.mixture.batches.len() {
            conditional.deviate(simd, point, batch);
        }
        conditional.set_responsibilities();
    }
}

impl<'m> Conditional<'m> {
    pub(super) fn new(mixture: &'m Precisions, heeds_gaps: bool) -> Self {
        let view = View { deviation: vec![0.0; mixture.padded], ..View::default() };
        Self {
            mixture,
            heeds_gaps,
            pattern: None,
            hidden: 0,
            gaps: Vec::new(),
            recorded: Vec::new(),
            views: vec![view; mixture.len()],
            covariances: vec![Vec::new(); mixture.batches.len()],
            deviation: vec![0.0; mixture.size * mixture.lanes],
            pulls: Vec::new(),
        }
    }

    pub(super) fn gap_level(&self) -> usize {
        ((GAP_LEVELS - 1) * self.gaps.len().saturating_sub(self.hidden)).div_ceil(self.mixture.size)
    }

    /// `point` holds the covariates, with NaN for gaps.
    pub(super) fn on(&mut self, point: &[f64]) {
        Arch::new().dispatch(Conditioning(self, point));
    }

    #[inline(always)]
    fn change_gaps<S: Simd>(&mut self, simd: S, point: &[f64]) {
        self.gaps.clear();
        self.recorded.clear();
        for (place, value) in point.iter().enumerate() {
            if value.is_nan() { &mut self.gaps } else { &mut self.recorded }.push(place);
        }
        let (count, Precisions { size, components, batches, .. }) = (self.gaps.len(), self.mixture);
        self.pulls.resize(count * S::F64_LANES, 0.0);
        for (nth, (covariance, batch)) in self.covariances.iter_mut().zip(batches).enumerate() {
            covariance.resize(count * count * S::F64_LANES, 0.0);
            let (covariance, matrix): (&mut [S::f64s], &[S::f64s]) =
                (cast_slice_mut(covariance), cast_slice(&batch.matrix));
            for (place, &row) in self.gaps.iter().enumerate() {
                let row = &matrix[row * size..][..*size];
                for (cell, &column) in covariance[place * count..][..place + 1].iter_mut().zip(&self.gaps) {
                    *cell = row[column];
                }
            }
            let logarithms = invert(simd, covariance, cast_slice_mut(&mut self.pulls));
            let views = self.views.iter_mut().zip(components).skip(nth * S::F64_LANES);
            for ((view, component), logarithm) in views.zip(lanes::<S>(&logarithms)) {
                view.log_scale = component.log_scale - 0.5 * logarithm;
            }
        }
    }

    /// Writes the deviations and distances of the `nth` batch's views.
    #[inline(always)]
    fn deviate<S: Simd>(&mut self, simd: S, point: &[f64], nth: usize) {
        let (batch, size, zero) = (&self.mixture.batches[nth], self.mixture.size, simd.splat_f64s(0.0));
        let [mean, matrix, covariance]: [&[S::f64s]; 3] =
            [&batch.mean, &batch.matrix, &self.covariances[nth]].map(|own| cast_slice(own));
        let [deviation, pulls]: [&mut [S::f64s]; 2] =
            [&mut self.deviation, &mut self.pulls].map(|own| cast_slice_mut(own));
        for &gap in &self.gaps {
            deviation[gap] = zero;
        }
        let mut distance = zero;
        for &place in &self.recorded {
            let (row, own) =
                (&matrix[place * size..][..size], simd.sub_f64s(simd.splat_f64s(point[place]), mean[place]));
            deviation[place] = own;
            let below = dots(simd, &row[..place], &deviation[..place]);
            // The matrix is symmetric, so what lies below its diagonal counts twice.
            let factor = add_product(simd, simd.add_f64s(below, below), row[place], own);
            distance = add_product(simd, distance, own, factor);
        }
        for (pull, &gap) in pulls.iter_mut().zip(&self.gaps) {
            *pull = dots(simd, &matrix[gap * size..][..size], deviation);
        }
        for (place, (&gap, &pull)) in self.gaps.iter().zip(&*pulls).enumerate() {
            deviation[gap] =
                simd.neg_f64s(dots(simd, &covariance[place * pulls.len()..][..pulls.len()], pulls));
            distance = add_product(simd, distance, deviation[gap], pull);
        }
        for (lane, view) in self.views.iter_mut().skip(nth * S::F64_LANES).take(S::F64_LANES).enumerate() {
            view.deviation.iter_mut().zip(&*deviation).for_each(|(own, all)| *own = lanes::<S>(all)[lane]);
            view.distance = lanes::<S>(&distance)[lane];
        }
    }

    #[inline(always)]
    fn set_responsibilities(&mut self) {
        let level = self.gap_level();
        // Each holds its logarithm at first.
        for (view, component) in self.views.iter_mut().zip(&self.mixture.components) {
            view.responsibility = view.log_scale - 0.5 * view.distance;
            if self.heeds_gaps {
                view.responsibility += component.gap_chance(level, &view.deviation).ln();
            }
        }
        let best = self.views.iter().fold(f64::MIN, |best, view| best.max(view.responsibility));
        self.views
            .iter_mut()
            .for_each(|view| view.responsibility = (view.responsibility - best).max(LEAST_LOG_ODDS).exp());
        let total: f64 = self.views.iter().map(|view| view.responsibility).sum();
        self.views.iter_mut().for_each(|view| view.responsibility /= total);
    }

    /// In one component, the conditional covariance of the `nth` gap with each gap.
    #[inline(always)]
    pub(super) fn covariances(&self, component: usize, nth: usize) -> impl Iterator<Item = f64> {
        let (lanes, count) = (self.mixture.lanes, self.gaps.len());
        let (row, lane) = (&self.covariances[component / lanes][nth * count * lanes..], component % lanes);
        (0..count).map(move |other| row[other * lanes + lane])
    }

    fn variance(&self, component: usize, nth: usize) -> f64 {
        let lanes = self.mixture.lanes;
        self.covariances[component / lanes][nth * (self.gaps.len() + 1) * lanes + component % lanes]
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
            square += view.responsibility * (own * own + self.variance(component, nth));
        }
        (mean, (square - mean * mean).max(0.0))
    }

    fn draw_component(&self, random: &mut Random) -> usize {
        pick(&Vec::from_iter(self.views.iter().map(|view| view.responsibility)), random)
    }

    /// How far one draw of the `nth` gap lies from its mean, in standard deviations.
    pub(super) fn draw_deviation(&self, nth: usize, random: &mut Random) -> f64 {
        let component = self.draw_component(random);
        let spread = self.variance(component, nth).max(0.0).sqrt();
        let (mean, variance) = self.gap(nth);
        (self.component_mean(component, nth) + spread * random.sample::<f64, _>(StandardNormal) - mean)
            / (variance.sqrt() + 1e-12)
    }

    /// One joint draw of the gaps: a component first, then its Gaussian.
    pub(super) fn draw(&self, random: &mut Random) -> Vec<f64> {
        let component = self.draw_component(random);
        let size = self.gaps.len();
        let covariance =
            DMatrix::from_iterator(size, size, (0..size).flat_map(|nth| self.covariances(component, nth)));
        let factor =
            covariance.cholesky().map_or_else(|| DMatrix::zeros(size, size), |factor| factor.unpack());
        let noise = factor * DVector::from_fn(size, |_, _| random.sample::<f64, _>(StandardNormal));
        (0..size).map(|nth| self.component_mean(component, nth) + noise[nth]).collect()
    }

    pub(super) fn standardised_residuals(&self, covariate: usize) -> impl Iterator<Item = f64> {
        let size = self.mixture.size;
        self.views.iter().zip(&self.mixture.components).map(move |(view, component)| {
            let column = &component.matrix.as_slice()[covariate * size..][..size];
            dot(column, &view.deviation[..size]) / column[covariate].sqrt()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::Component;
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
    fn every_component_is_conditioned_as_by_its_recorded_covariance() {
        const SIZE: usize = 13;
        let mut random = crate::math::random::Seed(1).stream();
        let component = |_| {
            let root = DMatrix::from_fn(SIZE, 2 * SIZE, |_, _| random.random_range(-1.0..1.0));
            Component {
                mean: (0..SIZE).map(|_| random.random()).collect(),
                covariance: (&root * root.transpose()).data.into(),
                ..super::super::Search::start(SIZE).remove(0)
            }
        };
        let components = Vec::from_iter((0..super::super::MAX_COMPONENTS).map(component));
        let precisions = Precisions::new(&components, SIZE).unwrap();
        let mut conditional = Conditional::new(&precisions, false);
        for _ in 0..50 {
            let cell = |place| if place > 0 && random.random_bool(0.4) { f64::NAN } else { random.random() };
            let point = Vec::from_iter((0..SIZE).map(cell));
            conditional.on(&point);
            let seen = Vec::from_iter((0..SIZE).filter(|&place| !point[place].is_nan()));
            for (nth, (own, view)) in components.iter().zip(&conditional.views).enumerate() {
                let covariance = DMatrix::from_row_slice(SIZE, SIZE, &own.covariance);
                let cross = covariance.select_columns(&seen);
                let inverse = cross.select_rows(&seen).try_inverse().unwrap();
                let known =
                    DVector::from_iterator(seen.len(), seen.iter().map(|&at| point[at] - own.mean[at]));
                let (mean, left) =
                    (&cross * &inverse * &known, covariance - &cross * &inverse * cross.transpose());
                assert!((known.dot(&(&inverse * &known)) - view.distance).abs() < 1e-9);
                assert!(mean.iter().zip(&view.deviation).all(|(right, found)| (right - found).abs() < 1e-9));
                for (place, &gap) in conditional.gaps.iter().enumerate() {
                    let mut row = conditional.covariances(nth, place).zip(&conditional.gaps);
                    assert!(row.all(|(found, &other)| (found - left[(gap, other)]).abs() < 1e-9));
                }
            }
        }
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
