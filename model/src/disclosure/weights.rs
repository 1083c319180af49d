//! Secret random weights, which hide each patient in the noise of the others.
//!
//! A weight is positive with mean 1. It must be continuous, because a few possible weights can be decoded from rounded data. It must be
//! bounded, because among many draws one would give a patient enough weight to stand out of a sum. Its variance follows the patient's
//! leverage, so that each direction of a sum gets about the same number of patients' worth of noise.
//!
//! It is the product of two factors. The *fresh* one is new for each draw, sweep and step, so that two sums that differ in one
//! patient do not show that patient. The *lasting* one stays, so that averaging those sums does not remove the noise.

use std::f64::consts::FRAC_PI_2;

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::math::random::{Random, Seed};
use crate::math::truncated::normal_cdf;

/// Each factor adds this many patients' worth of noise to what is left of a sum when any one site takes its own part away.
pub(super) const PATIENTS_OF_NOISE: f64 = 1.5;
/// A factor with this variance is uniform between 0 and 2. With more, it would pile up at those two values.
const MAX_VARIANCE: f64 = 1.0 / 3.0;
/// A lasting factor is made of steps whose variance halves each time. The steps after so many are too small to matter.
const BROWNIAN_STEPS: i32 = 6;

/// The weights of one site's patients for one sum. By default they are all 1.
#[derive(Clone, Copy, Default)]
pub(crate) struct SecretWeights {
    lasting: Option<Seed>,
    fresh: Option<Seed>,
    /// The part of a sum's noise that this site must add, if all sites' patients are alike.
    pub(crate) noise_share: f64,
}

/// The variance of each factor of the weight of a patient with this `leverage`.
pub(super) fn variance(leverage: f64) -> f64 {
    (PATIENTS_OF_NOISE * leverage).min(MAX_VARIANCE)
}

fn normal(seed: Seed) -> f64 {
    seed.stream().sample(StandardNormal)
}

/// A factor is twice the chance that a Brownian motion, which is at `position` at this `time`, is positive at time 1. That is a
/// martingale between 0 and 2, and nearly normal early on.
fn factor_at(time: f64, position: f64) -> f64 {
    2.0 * normal_cdf(position / (1.0 - time).sqrt())
}

/// The time at which a factor has the [`variance`] for this `leverage`, by Sheppard's formula for an orthant.
fn time_for(leverage: f64) -> f64 {
    (FRAC_PI_2 * variance(leverage)).sin()
}

/// The factor with mean 1 and the [`variance`] for this `leverage`, from a standard `normal` number.
pub(super) fn factor(normal: f64, leverage: f64) -> f64 {
    let time = time_for(leverage);
    factor_at(time, normal * time.sqrt())
}

impl SecretWeights {
    /// Weights without a fresh factor.
    pub(super) fn lasting_by(seed: Seed, noise_share: f64) -> Self {
        Self { lasting: Some(seed), fresh: None, noise_share }
    }

    /// These weights with a fresh factor. The `context` must cover all that the summed values depend on, besides the tables.
    pub(crate) fn freshened(self, context: Seed) -> Self {
        let base = self.fresh.or(self.lasting.map(|seed| seed.named("fresh")));
        Self { fresh: base.map(|seed| seed.at(context.0)), ..self }
    }

    /// These weights with a fresh factor for the sum that has this `name`.
    pub(crate) fn freshened_for(self, name: &str) -> Self {
        self.freshened(Seed(0).named(name))
    }

    pub(super) fn has_fresh_factor(self) -> bool {
        self.fresh.is_some()
    }

    /// A patient's whole weight.
    pub(crate) fn of(self, patient: u32, leverage: f64) -> f64 {
        self.lasting_factor(patient, leverage) * self.fresh_factor(patient, leverage)
    }

    /// The expected square of a patient's whole weight.
    pub(crate) fn mean_square(self, leverage: f64) -> f64 {
        [self.lasting, self.fresh].iter().flatten().map(|_| 1.0 + variance(leverage)).product()
    }

    /// A patient's leverage differs from sum to sum. If one normal number were scaled to suit each, two sums could be extrapolated to
    /// no noise at all. So all are read off one Brownian path, and a noisier sum only adds noise to a quieter one
    /// (Koufogiannis, Han and Pappas, 2016). Only the path's last step is scaled, and that holds under half of the variance.
    pub(super) fn lasting_factor(self, patient: u32, leverage: f64) -> f64 {
        let Some(seed) = self.lasting.filter(|_| leverage > 0.0) else { return 1.0 };
        let (seed, time) = (seed.at(patient.into()), time_for(leverage));
        let (top, mut time_left, mut position) = (time.log2().floor() as i32, time, 0.0);
        for level in (top - BROWNIAN_STEPS..=top).rev() {
            let step = (time_left - 2f64.powi(level)).max(0.0);
            position += step.sqrt() * normal(seed.at(level as u64));
            time_left -= step;
        }
        factor_at(time, position)
    }

    pub(super) fn fresh_factor(self, patient: u32, leverage: f64) -> f64 {
        self.fresh.map_or(1.0, |seed| factor(normal(seed.at(patient.into())), leverage))
    }

    /// The noise that this site adds to the count with this `key`. It has a lasting part, and a fresh one if the weights have.
    pub(super) fn count_noise(self, key: Seed) -> f64 {
        let parts = [self.lasting, self.fresh]
            .into_iter()
            .flatten()
            .map(|seed| normal(seed.named("count").at(key.0)));
        parts.sum::<f64>() * (PATIENTS_OF_NOISE * self.noise_share).sqrt()
    }

    /// The stream that blurs counts, unless the site is exact. It is as fresh as the weights.
    pub(super) fn blur(self, name: &str) -> Option<Random> {
        self.fresh.or(self.lasting).map(|seed| seed.named(name).stream())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENTS: u32 = 200_000;

    fn mean(value: impl Fn(u32) -> f64) -> f64 {
        (0..PATIENTS).map(value).sum::<f64>() / f64::from(PATIENTS)
    }

    #[test]
    fn each_factor_is_bounded_with_mean_one_and_the_variance_of_its_leverage() {
        let weights = SecretWeights::lasting_by(Seed(1), 1.0).freshened(Seed(2));
        for leverage in [0.001, 0.03, 0.2] {
            for factor in [SecretWeights::lasting_factor, SecretWeights::fresh_factor] {
                let of = |patient| factor(weights, patient, leverage);
                let found = mean(|patient| (of(patient) - 1.0).powi(2)) / (PATIENTS_OF_NOISE * leverage);
                assert!((mean(of) - 1.0).abs() < 0.005 && (found - 1.0).abs() < 0.04, "{leverage}: {found}");
                assert!((0..PATIENTS).all(|patient| of(patient) > 0.0 && of(patient) < 2.0));
            }
            let square = mean(|patient| weights.of(patient, leverage).powi(2));
            assert!((square / weights.mean_square(leverage) - 1.0).abs() < 0.01, "{leverage}: {square}");
        }
        assert_eq!(SecretWeights::default().freshened(Seed(2)).of(3, 0.2), 1.0);
    }

    #[test]
    fn a_noisier_lasting_factor_says_little_more_of_a_quieter_one() {
        let weights = SecretWeights::lasting_by(Seed(1), 1.0);
        let noise = |patient, leverage| weights.lasting_factor(patient, leverage) - 1.0;
        // One number at two scales would give a slope of 1.8, and the last step alone gives at most 0.21.
        let slope = mean(|patient| (noise(patient, 0.021) - noise(patient, 0.0026)) * noise(patient, 0.0026))
            / mean(|patient| noise(patient, 0.0026).powi(2));
        assert!(slope.abs() < 0.21, "{slope}");
    }
}
