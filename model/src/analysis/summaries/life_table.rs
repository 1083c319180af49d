//! A pooled life table on a common grid of times, from which a Kaplan-Meier curve follows.
//!
//! A row that is censored or enters within an interval counts for the part in which it was at risk. Without such rows the estimate is that of Kaplan
//! and Meier at each time of the grid. Only changes in the number at risk are sent, so that a patient is in three counts and not in all.

use serde::{Deserialize, Serialize};

use crate::analysis::design::Design;
use crate::disclosure::{NoisyCount, SecretWeights, disclosable};
use crate::math::random::Seed;

/// An interval in which fewer than this are left has no survivor, and ends the curve.
const NO_SURVIVOR: f64 = 0.5;

/// One row's time at risk.
#[derive(Clone, Copy)]
pub(crate) struct Episode {
    pub(super) patient: u32,
    pub(super) entry: f32,
    pub(super) exit: f32,
    pub(super) has_event: bool,
}

disclosable! {
    /// For each time of a grid, how many more are at risk than at the next.
    #[derive(Default)]
    pub(crate) struct RiskSums {
        changes: Vec<NoisyCount>,
    }
}

disclosable! {
    /// A site's counts for each interval of a grid, or their total. The first interval holds all that is not after the first time.
    #[derive(Default)]
    pub(crate) struct LifeTableSums {
        at_risk: RiskSums,
        events: Vec<NoisyCount>,
        /// How many more are exposed in the interval than are at risk at its end.
        further: Vec<NoisyCount>,
    }
}

/// The pooled counts for each interval of a grid.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LifeTable {
    pub(crate) at_risk: Vec<f64>,
    pub(crate) events: Vec<f64>,
    exposed: Vec<f64>,
}

impl Episode {
    /// Those of the rows of a Cox regression's `design` whose indices are kept. A row that enters at zero is at risk from the start.
    pub(crate) fn all(design: &Design, is_kept: impl Fn(usize) -> bool) -> Vec<Self> {
        let episode = |index: usize| {
            let observation = design.observations[index];
            let entry = if observation.entry == 0.0 { f32::NEG_INFINITY } else { observation.entry };
            Self {
                patient: design.patient(index),
                entry,
                exit: observation.time as f32,
                has_event: observation.outcome > 0.0,
            }
        };
        let mut episodes =
            Vec::from_iter((0..design.rows.len()).filter(|&index| is_kept(index)).map(episode));
        episodes.sort_by_key(|episode| episode.patient);
        episodes
    }

    /// The number of patients among some `episodes`, and of those with an event.
    pub(crate) fn count_patients(episodes: &[Self]) -> [f64; 2] {
        let patients = || episodes.chunk_by(|a, b| a.patient == b.patient);
        [patients().count(), patients().filter(|rows| rows.iter().any(|row| row.has_event)).count()]
            .map(|count| count as f64)
    }

    /// The share of the interval from `start` to `end` in which it counts as exposed. One that ends in an event counts to the end.
    fn exposure(self, start: f64, end: f64) -> f64 {
        let exit = if self.has_event { end } else { end.min(self.exit.into()) };
        ((exit - start.max(self.entry.into())) / (end - start)).clamp(0.0, 1.0)
    }
}

fn blurred(counts: Vec<f64>, key: Seed, weights: SecretWeights) -> Vec<NoisyCount> {
    (0..).zip(counts).map(|(nth, count)| NoisyCount::of_cell(count, key.at(nth), weights)).collect()
}

impl RiskSums {
    pub(crate) fn zero(times: &[f64]) -> Self {
        Self { changes: vec![NoisyCount::default(); times.len()] }
    }

    /// A site's counts at these `times`. The `key` tells them from the others with these `weights`.
    pub(crate) fn of(episodes: &[Episode], times: &[f64], key: Seed, weights: SecretWeights) -> Self {
        let mut changes = vec![0.0; times.len()];
        for episode in episodes {
            for (time, change) in [(episode.exit, 1.0), (episode.entry, -1.0)] {
                let last = times.partition_point(|&edge| edge as f32 <= time).checked_sub(1);
                last.into_iter().for_each(|last| changes[last] += change);
            }
        }
        Self { changes: blurred(changes, key.of_numbers(times.iter()), weights) }
    }

    /// The number at risk at each time.
    pub(crate) fn at_risk(&self) -> Vec<f64> {
        let later = self.changes.iter().rev().scan(0.0, |total, change| {
            *total += change.get();
            Some(*total)
        });
        Vec::from_iter(later).into_iter().rev().collect()
    }
}

impl LifeTableSums {
    pub(crate) fn zero(times: &[f64]) -> Self {
        let zeros = vec![NoisyCount::default(); times.len()];
        Self { at_risk: RiskSums::zero(times), events: zeros.clone(), further: zeros }
    }

    /// A site's counts on the grid of these `times`. The `key` tells them from the others with these `weights`.
    pub(crate) fn of(episodes: &[Episode], times: &[f64], key: Seed, weights: SecretWeights) -> Self {
        let [mut events, mut further] = [(); 2].map(|()| vec![0.0; times.len()]);
        for episode in episodes {
            let first = times.partition_point(|&edge| edge as f32 <= episode.entry);
            let last = times.partition_point(|&edge| (edge as f32) < episode.exit);
            events.get_mut(last).into_iter().for_each(|events| *events += f64::from(episode.has_event));
            for interval in [first]
                .into_iter()
                .chain((last != first).then_some(last))
                .filter(|&interval| interval < times.len())
            {
                let part = Episode { has_event: episode.has_event && interval == last, ..*episode };
                let exposure = interval
                    .checked_sub(1)
                    .map_or(1.0, |before| part.exposure(times[before], times[interval]));
                further[interval] += exposure - f64::from(times[interval] as f32 <= episode.exit);
            }
        }
        let on_the_grid = key.of_numbers(times.iter());
        Self {
            at_risk: RiskSums::of(episodes, times, key, weights),
            events: blurred(events, on_the_grid.named("events"), weights),
            further: blurred(further, on_the_grid.named("exposed"), weights),
        }
    }
}

impl LifeTable {
    /// The total of the sites' `sums` on the grid of these `times`. If that starts after zero, the curve is that of those who reach its start.
    pub(crate) fn new(sums: &LifeTableSums, times: &[f64]) -> Self {
        let (at_risk, mut events) =
            (sums.at_risk.at_risk(), Vec::from_iter(sums.events.iter().map(|count| count.get())));
        events
            .iter_mut()
            .zip(times)
            .take(1)
            .filter(|(_, start)| **start > 0.0)
            .for_each(|(events, _)| *events = 0.0);
        let exposed =
            at_risk.iter().zip(&sums.further).map(|(at_risk, further)| at_risk + further.get()).collect();
        Self { at_risk, events, exposed }
    }

    /// Minus the logarithm of the survival at each time, as far as anybody survives, with its variance. That is Greenwood's, and what the `noise`
    /// of each count adds.
    pub(crate) fn cumulative_hazards(&self, noise: f64) -> Vec<(f64, f64)> {
        let (mut hazard, mut variance, mut slope, mut found) = (0.0, 0.0, 0.0, Vec::new());
        for (nth, (&events, &exposed)) in self.events.iter().zip(&self.exposed).enumerate() {
            let survivors = exposed - events;
            if events != 0.0 {
                if survivors.min(exposed) < NO_SURVIVOR {
                    break;
                }
                let greenwood = events / (exposed * survivors);
                hazard += (exposed / survivors).ln();
                slope += greenwood;
                variance += greenwood + noise * (survivors.powi(-2) + greenwood.powi(2) + slope * slope);
            }
            // The noise in each later change of the number at risk is in all these intervals.
            let later = (self.events.len() - nth - 1) as f64;
            found.push((hazard, f64::max(variance, 0.0) + noise * later * slope * slope));
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_grid_of_every_day_gives_the_product_limit_estimate(rows in prop::collection::vec((0..4u8, 1..9u8, any::<bool>()), 1..40)) {
            let episode = |&(entry, days, has_event): &(u8, u8, bool)| Episode { patient: 0, entry: entry.into(), exit: (entry + days).into(), has_event };
            let (episodes, days) = (Vec::from_iter(rows.iter().map(episode)), Vec::from_iter((0..13).map(f64::from)));
            let table = LifeTable::new(&LifeTableSums::of(&episodes, &days, Seed(0), SecretWeights::default()), &days);
            let mut survival = 1.0;
            for (day, (hazard, _)) in table.cumulative_hazards(0.0).into_iter().enumerate() {
                let at_risk = || episodes.iter().filter(|row| row.entry < day as f32 && day as f32 <= row.exit);
                survival *= 1.0 - at_risk().filter(|row| row.has_event && row.exit == day as f32).count() as f64 / at_risk().count().max(1) as f64;
                prop_assert!(((-hazard).exp() - survival).abs() < 1e-12 && table.at_risk[day] == at_risk().count() as f64);
            }
        }
    }
}
