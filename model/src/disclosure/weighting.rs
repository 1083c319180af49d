//! The weights of a site's patients in one sum of an analysis, once a headcount has found the crowds.

use std::sync::Arc;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::influence::PatientInfluence;
use super::weights::{PATIENTS_OF_NOISE, variance};
use super::{Covered, Disclosable, DisclosureRule, Influence, SecretWeights};
use crate::math::random::Seed;
use crate::sums::sum;

/// A blurred count is published as a multiple of this, so that nobody takes it for exact.
const PUBLISHED_STEP: f64 = 5.0;

/// How one patient is hidden. Single precision halves the memory for many imputations of a large table.
#[derive(Clone, Copy)]
struct PatientExposure {
    /// The patient's leverage among the crowds.
    leverage: f32,
    /// The same without the part of the outcome's size.
    design_leverage: f32,
    bound: f32,
    lasting_factor: f32,
    /// For one of a few patients in a pair of categories, a lasting factor with the largest variance.
    thin_pair_factor: Option<f32>,
}

/// How each of a site's patients is hidden in one regression. It is empty at an exact site.
#[derive(Clone, Default)]
pub(crate) struct Exposure(Arc<[PatientExposure]>);

impl Exposure {
    /// The exposure of all of a site's `patients`. Those without a row in the regression may gain one in another imputation, and are
    /// taken to be average.
    pub(crate) fn new(influence: &Influence, weights: SecretWeights, patients: usize) -> Self {
        let present = &influence.patients;
        let mean =
            (present.iter().map(PatientInfluence::leverage).sum::<f64>() / present.len() as f64).min(1.0);
        let exposure = |patient: u32| {
            let found = present
                .binary_search_by_key(&patient, |found| found.patient)
                .ok()
                .map(|place| &present[place]);
            let leverage = found.map_or(mean, PatientInfluence::leverage);
            PatientExposure {
                leverage: leverage as f32,
                design_leverage: found.map_or(mean, PatientInfluence::design_leverage) as f32,
                bound: found.map_or(1.0, |found| found.bound as f32),
                lasting_factor: weights.lasting_factor(patient, leverage) as f32,
                thin_pair_factor: found
                    .is_some_and(|found| found.is_in_a_thin_pair)
                    .then(|| weights.lasting_factor(patient, 1.0) as f32),
            }
        };
        Self((0..patients as u32).map(exposure).collect())
    }

    /// The factor that bounds a patient's influence.
    pub(crate) fn bound(&self, patient: u32) -> f64 {
        self.0.get(patient as usize).map_or(1.0, |exposure| exposure.bound.into())
    }

    /// Gives each patient the strictest of their bounds in all these `exposures`.
    pub(crate) fn share_bounds(exposures: &mut [Self]) {
        for patient in 0..exposures.first().map_or(0, |first| first.0.len()) {
            let strictest = exposures.iter().map(|exposure| exposure.0[patient].bound).fold(1.0, f32::min);
            exposures
                .iter_mut()
                .for_each(|exposure| Arc::make_mut(&mut exposure.0)[patient].bound = strictest);
        }
    }

    /// The weights for one sum, with the fresh factor of these `weights`, if they have one. If the sum `is_pooled` with others, their
    /// scatter shows the variance of that factor.
    pub(crate) fn weighting(&self, weights: SecretWeights, is_pooled: bool) -> Weighting {
        let secret = |(patient, exposure): (u32, &PatientExposure)| {
            f64::from(exposure.lasting_factor) * weights.fresh_factor(patient, exposure.leverage.into())
        };
        Weighting {
            secret: (0..).zip(self.0.iter()).map(secret).collect(),
            exposure: self.clone(),
            counts_fresh_factor: weights.has_fresh_factor() && !is_pooled,
        }
    }
}

/// Each patient's weight in one sum. By default they are all 1.
#[derive(Clone, Default)]
pub(crate) struct Weighting {
    exposure: Exposure,
    secret: Vec<f64>,
    counts_fresh_factor: bool,
}

impl Weighting {
    /// The random part of a patient's weight.
    pub(crate) fn secret(&self, patient: u32) -> f64 {
        self.secret.get(patient as usize).copied().unwrap_or(1.0)
    }

    /// The part that bounds their influence.
    pub(crate) fn bound(&self, patient: u32) -> f64 {
        self.exposure.bound(patient)
    }

    /// Both parts together.
    pub(crate) fn of(&self, patient: u32) -> f64 {
        self.secret(patient) * self.bound(patient)
    }

    /// The variance of the random part that an interval must add.
    pub(crate) fn variance(&self, patient: u32) -> f64 {
        let each =
            self.exposure.0.get(patient as usize).map_or(0.0, |exposure| variance(exposure.leverage.into()));
        if self.counts_fresh_factor { (1.0 + each).powi(2) - 1.0 } else { each }
    }

    /// The patient's leverage among the crowds, by their predictors and their kind of outcome. It is zero at an exact site.
    pub(crate) fn leverage(&self, patient: u32) -> f64 {
        self.exposure.0.get(patient as usize).map_or(0.0, |exposure| exposure.design_leverage.into())
    }

    /// If the patient is one of a few in a pair of categories, a secret factor that blurs their residual where it is squared.
    pub(crate) fn thin_pair_factor(&self, patient: u32) -> Option<f64> {
        self.exposure.0.get(patient as usize)?.thin_pair_factor.map(f64::from)
    }

    /// Marks `sums` that were taken with these weights.
    pub(crate) fn covering<T>(&self, sums: T) -> Covered<T> {
        Covered(sums)
    }
}

sum! {
    /// A count that may depend on patients' values, such as that of the events. Its noise is added, because a weight could not hide
    /// whether there is anyone to count.
    #[derive(Copy, Default)]
    pub(crate) struct NoisyCount {
        count: f64,
    }
}

impl NoisyCount {
    /// The `count` with this `name`, blurred by these `weights`.
    pub(crate) fn of(count: f64, name: &str, weights: SecretWeights) -> Self {
        let noise = weights.blur(name).map_or(0.0, |mut random| random.sample(StandardNormal));
        Self { count: count + noise * (PATIENTS_OF_NOISE * weights.noise_share).sqrt() }
    }

    /// The `count` of one of many cells, which this `key` tells apart. Its noise does not average away over imputations.
    pub(crate) fn of_cell(count: f64, key: Seed, weights: SecretWeights) -> Self {
        Self { count: count + weights.count_noise(key) }
    }

    pub(crate) fn get(self) -> f64 {
        self.count
    }

    /// The total as it is published.
    pub(crate) fn published(self, is_blurred: bool) -> u64 {
        published_count(self.count, is_blurred)
    }
}

/// A pooled `count` as it is published.
pub(crate) fn published_count(count: f64, is_blurred: bool) -> u64 {
    let step = if is_blurred { PUBLISHED_STEP } else { 1.0 };
    ((count / step).round() * step) as u64
}

impl Disclosable for NoisyCount {
    fn withhold(&mut self, _: DisclosureRule) {}
}
