//! What each component says about a row's missing covariates, given its recorded ones.

use bytemuck::{cast_slice, cast_slice_mut};
use nalgebra::{DMatrix, DVector};
use pulp::{Arch, Simd, WithSimd};
use rand::RngExt;
use rand_distr::StandardNormal;

use super::MISSINGNESS_LEVELS;
use super::inverse::invert;
use super::lanes::{add_product, dots, lanes};
use super::precisions::Precisions;
use crate::math::kernels::dot;
use crate::math::random::{Random, pick};

/// No component is ever ruled out further than this, in log odds.
const LEAST_LOG_ODDS: f64 = -50.0;

/// The current row as one component sees it.
#[derive(Clone, Default)]
pub(super) struct ComponentView {
    pub(super) responsibility: f64,
    /// The row less the component's mean, with missing values at their conditional means.
    pub(super) deviation: Vec<f64>,
    /// The squared Mahalanobis distance of the recorded covariates.
    pub(super) distance: f64,
    /// The logarithm of the component's weight times the normalising constant of the recorded covariates'
    /// density.
    log_scale: f64,
}

/// Conditions a mixture on one row after another. Successive rows with the same pattern of missing values
/// share the costly part.
pub(super) struct Conditional<'m> {
    pub(super) mixture: &'m Precisions,
    /// Whether the level of missingness counts towards the responsibilities. The search ignores it, or
    /// components would form around the sites' habits.
    uses_missingness: bool,
    pattern: Option<u64>,
    /// So many of the missing covariates were hidden on purpose, which says nothing about the row.
    pub(super) hidden: usize,
    /// The indices of the covariates that the current row lacks.
    pub(super) missing: Vec<usize>,
    recorded: Vec<usize>,
    pub(super) views: Vec<ComponentView>,
    /// For each batch of components, the conditional covariance of the missing covariates.
    covariances: Vec<Vec<f64>>,
    /// The row's deviation from the means of the batch at hand.
    deviation: Vec<f64>,
    /// For the batch at hand, Σ⁻¹ times the recorded part of the deviation, at each missing covariate.
    gradients: Vec<f64>,
}

/// The pattern of missing values, with one bit for each covariate.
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
            conditional.change_pattern(simd, point);
        }
        for batch in 0..conditional.mixture.batches.len() {
            conditional.set_deviations(simd, point, batch);
        }
        conditional.set_responsibilities();
    }
}

impl<'m> Conditional<'m> {
    pub(super) fn new(mixture: &'m Precisions, uses_missingness: bool) -> Self {
        let view = ComponentView { deviation: vec![0.0; mixture.padded], ..ComponentView::default() };
        Self {
            mixture,
            uses_missingness,
            pattern: None,
            hidden: 0,
            missing: Vec::new(),
            recorded: Vec::new(),
            views: vec![view; mixture.len()],
            covariances: vec![Vec::new(); mixture.batches.len()],
            deviation: vec![0.0; mixture.size * mixture.lanes],
            gradients: Vec::new(),
        }
    }

    /// The current row's level of missingness.
    pub(super) fn missingness_level(&self) -> usize {
        ((MISSINGNESS_LEVELS - 1) * self.missing.len().saturating_sub(self.hidden))
            .div_ceil(self.mixture.size)
    }

    /// Conditions on `point`, which holds the covariates with NaN for missing values.
    pub(super) fn on(&mut self, point: &[f64]) {
        Arch::new().dispatch(Conditioning(self, point));
    }

    /// Works out the conditional covariances and normalising constants for a new pattern of missing values.
    #[inline(always)]
    fn change_pattern<S: Simd>(&mut self, simd: S, point: &[f64]) {
        self.missing.clear();
        self.recorded.clear();
        for (position, value) in point.iter().enumerate() {
            if value.is_nan() { &mut self.missing } else { &mut self.recorded }.push(position);
        }
        let (count, Precisions { size, components, batches, .. }) = (self.missing.len(), self.mixture);
        self.gradients.resize(count * S::F64_LANES, 0.0);
        for (nth, (covariance, batch)) in self.covariances.iter_mut().zip(batches).enumerate() {
            covariance.resize(count * count * S::F64_LANES, 0.0);
            let (covariance, matrix): (&mut [S::f64s], &[S::f64s]) =
                (cast_slice_mut(covariance), cast_slice(&batch.matrix));
            for (position, &row) in self.missing.iter().enumerate() {
                let row = &matrix[row * size..][..*size];
                for (cell, &column) in
                    covariance[position * count..][..position + 1].iter_mut().zip(&self.missing)
                {
                    *cell = row[column];
                }
            }
            let log_determinants = invert(simd, covariance, cast_slice_mut(&mut self.gradients));
            let views = self.views.iter_mut().zip(components).skip(nth * S::F64_LANES);
            for ((view, component), log_determinant) in views.zip(lanes::<S>(&log_determinants)) {
                view.log_scale = component.log_scale - 0.5 * log_determinant;
            }
        }
    }

    /// Writes the deviations and distances of the `nth` batch's views.
    #[inline(always)]
    fn set_deviations<S: Simd>(&mut self, simd: S, point: &[f64], nth: usize) {
        let (batch, size, zero) = (&self.mixture.batches[nth], self.mixture.size, simd.splat_f64s(0.0));
        let [mean, matrix, covariance]: [&[S::f64s]; 3] =
            [&batch.mean, &batch.matrix, &self.covariances[nth]].map(|numbers| cast_slice(numbers));
        let [deviation, gradients]: [&mut [S::f64s]; 2] =
            [&mut self.deviation, &mut self.gradients].map(|numbers| cast_slice_mut(numbers));
        for &covariate in &self.missing {
            deviation[covariate] = zero;
        }
        let mut distance = zero;
        for &covariate in &self.recorded {
            let (row, centred) = (
                &matrix[covariate * size..][..size],
                simd.sub_f64s(simd.splat_f64s(point[covariate]), mean[covariate]),
            );
            deviation[covariate] = centred;
            let below = dots(simd, &row[..covariate], &deviation[..covariate]);
            // The matrix is symmetric, so what lies below its diagonal counts twice.
            let factor = add_product(simd, simd.add_f64s(below, below), row[covariate], centred);
            distance = add_product(simd, distance, centred, factor);
        }
        for (gradient, &covariate) in gradients.iter_mut().zip(&self.missing) {
            *gradient = dots(simd, &matrix[covariate * size..][..size], deviation);
        }
        for (position, (&covariate, &gradient)) in self.missing.iter().zip(&*gradients).enumerate() {
            deviation[covariate] = simd.neg_f64s(dots(
                simd,
                &covariance[position * gradients.len()..][..gradients.len()],
                gradients,
            ));
            distance = add_product(simd, distance, deviation[covariate], gradient);
        }
        for (lane, view) in self.views.iter_mut().skip(nth * S::F64_LANES).take(S::F64_LANES).enumerate() {
            view.deviation
                .iter_mut()
                .zip(&*deviation)
                .for_each(|(cell, register)| *cell = lanes::<S>(register)[lane]);
            view.distance = lanes::<S>(&distance)[lane];
        }
    }

    #[inline(always)]
    fn set_responsibilities(&mut self) {
        let level = self.missingness_level();
        // Each responsibility holds its unnormalised logarithm at first.
        for (view, component) in self.views.iter_mut().zip(&self.mixture.components) {
            view.responsibility = view.log_scale - 0.5 * view.distance;
            if self.uses_missingness {
                view.responsibility += component.level_probability(level, &view.deviation).ln();
            }
        }
        let best = self.views.iter().fold(f64::MIN, |best, view| best.max(view.responsibility));
        self.views
            .iter_mut()
            .for_each(|view| view.responsibility = (view.responsibility - best).max(LEAST_LOG_ODDS).exp());
        let total: f64 = self.views.iter().map(|view| view.responsibility).sum();
        self.views.iter_mut().for_each(|view| view.responsibility /= total);
    }

    /// In one component, the conditional covariance of the `nth` missing covariate with each missing one.
    #[inline(always)]
    pub(super) fn covariances(&self, component: usize, nth: usize) -> impl Iterator<Item = f64> {
        let (lanes, count) = (self.mixture.lanes, self.missing.len());
        let (row, lane) = (&self.covariances[component / lanes][nth * count * lanes..], component % lanes);
        (0..count).map(move |other| row[other * lanes + lane])
    }

    fn variance(&self, component: usize, nth: usize) -> f64 {
        let lanes = self.mixture.lanes;
        self.covariances[component / lanes][nth * (self.missing.len() + 1) * lanes + component % lanes]
    }

    /// The conditional mean of the `nth` missing covariate in one component.
    pub(super) fn component_mean(&self, component: usize, nth: usize) -> f64 {
        self.mixture.components[component].mean[self.missing[nth]]
            + self.views[component].deviation[self.missing[nth]]
    }

    /// The conditional mean and variance of the `nth` missing covariate, over all components.
    pub(super) fn mean_and_variance(&self, nth: usize) -> (f64, f64) {
        let (mut mean, mut square) = (0.0, 0.0);
        for (component, view) in self.views.iter().enumerate() {
            let in_component = self.component_mean(component, nth);
            mean += view.responsibility * in_component;
            square += view.responsibility * (in_component * in_component + self.variance(component, nth));
        }
        (mean, (square - mean * mean).max(0.0))
    }

    fn draw_component(&self, random: &mut Random) -> usize {
        pick(&Vec::from_iter(self.views.iter().map(|view| view.responsibility)), random)
    }

    /// How far one draw of the `nth` missing covariate lies from its mean, in standard deviations.
    pub(super) fn draw_deviation(&self, nth: usize, random: &mut Random) -> f64 {
        let component = self.draw_component(random);
        let spread = self.variance(component, nth).max(0.0).sqrt();
        let (mean, variance) = self.mean_and_variance(nth);
        (self.component_mean(component, nth) + spread * random.sample::<f64, _>(StandardNormal) - mean)
            / (variance.sqrt() + 1e-12)
    }

    /// One joint draw of the missing covariates: a component first, then its Gaussian.
    pub(super) fn draw(&self, random: &mut Random) -> Vec<f64> {
        let component = self.draw_component(random);
        let size = self.missing.len();
        let covariance =
            DMatrix::from_iterator(size, size, (0..size).flat_map(|nth| self.covariances(component, nth)));
        let factor =
            covariance.cholesky().map_or_else(|| DMatrix::zeros(size, size), |factor| factor.unpack());
        let noise = factor * DVector::from_fn(size, |_, _| random.sample::<f64, _>(StandardNormal));
        (0..size).map(|nth| self.component_mean(component, nth) + noise[nth]).collect()
    }

    /// For each component, how far `covariate` lies from what the others predict, in standard deviations.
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
            missingness_shares: [1.0; MISSINGNESS_LEVELS],
            missingness_trend: vec![0.0; 2],
            subgroup: 0,
            divide: None,
        };
        let precisions = Precisions::new(&[component], 2).unwrap();
        let mut conditional = Conditional::new(&precisions, true);
        conditional.on(&[3.0, f64::NAN]);
        let (mean, variance) = conditional.mean_and_variance(0);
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
                ..super::super::search::ComponentSearch::start(SIZE).remove(0)
            }
        };
        let components = Vec::from_iter((0..super::super::MAX_COMPONENTS).map(component));
        let precisions = Precisions::new(&components, SIZE).unwrap();
        let mut conditional = Conditional::new(&precisions, false);
        for _ in 0..50 {
            let cell =
                |position| if position > 0 && random.random_bool(0.4) { f64::NAN } else { random.random() };
            let point = Vec::from_iter((0..SIZE).map(cell));
            conditional.on(&point);
            let seen = Vec::from_iter((0..SIZE).filter(|&position| !point[position].is_nan()));
            for (nth, (component, view)) in components.iter().zip(&conditional.views).enumerate() {
                let covariance = DMatrix::from_row_slice(SIZE, SIZE, &component.covariance);
                let cross = covariance.select_columns(&seen);
                let inverse = cross.select_rows(&seen).try_inverse().unwrap();
                let known = DVector::from_iterator(
                    seen.len(),
                    seen.iter().map(|&covariate| point[covariate] - component.mean[covariate]),
                );
                let (mean, remaining) =
                    (&cross * &inverse * &known, covariance - &cross * &inverse * cross.transpose());
                assert!((known.dot(&(&inverse * &known)) - view.distance).abs() < 1e-9);
                assert!(
                    mean.iter().zip(&view.deviation).all(|(expected, found)| (expected - found).abs() < 1e-9)
                );
                for (position, &covariate) in conditional.missing.iter().enumerate() {
                    let mut row = conditional.covariances(nth, position).zip(&conditional.missing);
                    assert!(row.all(|(found, &other)| (found - remaining[(covariate, other)]).abs() < 1e-9));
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
            missingness_shares: [1.0; MISSINGNESS_LEVELS],
            missingness_trend: vec![0.0; 2],
            subgroup: 0,
            divide: None,
        };
        let precisions = Precisions::new(&[component(1.0), component(4.0)], 2).unwrap();
        let mut conditional = Conditional::new(&precisions, true);
        conditional.on(&[0.0, f64::NAN]);
        assert!((conditional.views[0].responsibility - 2.0 / 3.0).abs() < 1e-12);
    }
}
