//! Averaging with momentum, which sends one small whole number for each weight.
//!
//! An optimiser's step is about as long as its rate, so the coordinator can name a unit in which all changes are small.

use rand::Rng;
use serde::{Deserialize, Serialize};

use crate::math::kernels::ROUNDER;
use crate::math::packed;
use crate::math::random::Random;

/// The rate of the coordinator's step, which takes the averaged change for a gradient (Douillard et al., 2023).
const POOLED_RATE: f32 = 0.7;
/// A site's change of a weight is cut off at so many rates, times the root of its steps.
const CLIPPING_RATES: f32 = 5.0;
/// Each site's rounding adds noise, so more sites than this need two bytes.
const MOST_SITES_IN_A_BYTE: usize = 12;
const MOST_SITES: usize = 1 << 12;

/// The end of an answer that holds small whole numbers, which can be sent and added in narrow words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Narrow {
    /// How many of the answer's last numbers are such.
    pub count: usize,
    /// Whether their totals need a signed integer of two bytes, and not of one.
    pub has_two_bytes: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Momentum {
    /// The most sites whose changes are added.
    sites: usize,
    /// The share of the velocity that is kept from round to round.
    kept: f32,
    /// The roots of Adafactor's pooled second moments.
    #[serde(with = "packed")]
    pub(super) factors: Vec<f32>,
    /// The running sum of the averaged changes, which the sites need not know.
    #[serde(with = "packed")]
    velocity: Vec<f32>,
}

impl Momentum {
    pub(super) fn new(sites: usize, kept: f32, factors: usize) -> Self {
        Self { sites, kept, factors: vec![0.0; factors], velocity: Vec::new() }
    }

    pub(super) fn for_sites(&self) -> Self {
        Self { factors: self.factors.clone(), velocity: Vec::new(), ..*self }
    }

    fn needs_two_bytes(&self) -> bool {
        self.sites > MOST_SITES_IN_A_BYTE
    }

    pub(super) fn narrow(&self, weights: usize) -> Narrow {
        Narrow { count: weights, has_two_bytes: self.needs_two_bytes() }
    }

    /// The largest change, in units. It leaves room for every site to round away from zero.
    fn levels(&self) -> f32 {
        let most = if self.needs_two_bytes() { i16::MAX } else { i8::MAX.into() };
        f32::from(most) - self.sites.min(MOST_SITES) as f32
    }

    /// The unit of the changes in a round with so many `steps` at this `rate`.
    pub(super) fn unit(&self, steps: u32, rate: f32) -> f32 {
        (CLIPPING_RATES * (steps as f32).sqrt() * rate / self.levels()).max(f32::MIN_POSITIVE)
    }

    /// A site's `share` of the change from `before` to `now`, in whole units. Each is rounded up or down at random,
    /// so that it is right on average.
    pub(super) fn round<'w>(
        &self,
        [before, now]: [&'w [f32]; 2],
        unit: f32,
        share: f64,
        random: &mut Random,
    ) -> impl Iterator<Item = f64> + use<'w> {
        let (levels, per_unit, mut noise) = (self.levels(), unit.recip(), vec![0i16; now.len()]);
        random.fill_bytes(bytemuck::cast_slice_mut(&mut noise));
        noise.into_iter().zip(before.iter().zip(now)).map(move |(noise, (before, now))| {
            let exact = share as f32 * ((now - before) * per_unit).clamp(-levels, levels);
            let dither = (f32::from(noise) + 0.5) / 65536.0;
            (exact + dither + ROUNDER - ROUNDER).into()
        })
    }

    /// Moves the `weights` by the sites' total `changes`.
    pub(super) fn step(&mut self, weights: &mut [f32], changes: &[f64], unit: f32) {
        self.velocity.resize(weights.len(), 0.0);
        for ((weight, velocity), &change) in weights.iter_mut().zip(&mut self.velocity).zip(changes) {
            let change = unit * change as f32;
            *velocity = self.kept * *velocity + change;
            *weight += POOLED_RATE * (change + self.kept * *velocity);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::random::Seed;

    #[test]
    fn rounding_is_right_on_average_and_no_total_leaves_its_word() {
        for sites in [1, 4, MOST_SITES_IN_A_BYTE, MOST_SITES_IN_A_BYTE + 1, 256] {
            let (momentum, mut random) = (Momentum::new(sites, 0.0, 0), Seed(sites as u64).stream());
            let mut total = |change: f32| {
                let (now, mut total) = ([change; 4000], [0.0; 4000]);
                for _ in 0..sites {
                    let rounded = momentum.round([&[0.0; 4000], &now], 1.0, 1.0 / sites as f64, &mut random);
                    total.iter_mut().zip(rounded).for_each(|(total, change)| *total += change);
                }
                total
            };
            assert!((total(-0.3).iter().sum::<f64>() / 4000.0 + 0.3).abs() < 0.04);
            let most = if momentum.narrow(0).has_two_bytes { 32767.0 } else { 127.0 };
            for total in total(1e9).into_iter().chain(total(-1e9)) {
                assert!(total.fract() == 0.0 && (0.7 * most..=most).contains(&total.abs()), "{total}");
            }
        }
    }
}
