//! A site's part of a round: local steps from the pooled weights, by either optimiser.

use super::momentum::Momentum;
use super::round::{Anchor, Changes, LARGEST_CHANGE, Round, SECOND_MOMENT_SCALE};
use super::validation_loss::validation_loss;
use crate::data::Subset;
use crate::disclosure::{Gradient, Released};
use crate::engine::{Adafactor, Adam};
use crate::error::Error;
use crate::math::kernels::LANES;
use crate::math::random::Seed;
use crate::network::{GradientStep, GradientWorkspace, RoutingState, temperature};
use crate::roles::{Draft, Prepared};
use crate::settings::Settings;
use crate::site_data::Split;
use crate::stage::{Phase, Request, Responder};
use crate::sums::Sum;

/// The gradient that measures drift is taken on one batch for this many steps.
const STEPS_PER_ANCHOR_BATCH: u32 = 5;

impl Request for Round {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        None
    }

    fn may_be_resampled(&self) -> bool {
        true
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        site.caches.get::<Trainer>().answer(&draft.prepare()?, self, site.split)
    }
}

/// What a site keeps from one round to the next.
#[derive(Default)]
struct Trainer {
    workspace: GradientWorkspace,
    /// This site's gradient at the start of the last round, which the next round would compute again. It comes with its
    /// seed, which differs between rounds, rosters and bootstrap samples.
    remembered: Option<(Seed, Anchor)>,
}

/// One round, at one site.
#[derive(Clone, Copy)]
struct SiteRound<'a> {
    model: &'a Prepared<'a>,
    round: &'a Round,
    split: Split<'a>,
    /// One row of each patient that is fitted to. Drawing from all rows would have the network memorise
    /// the patients with many visits.
    patients: Subset<'a>,
}

impl<'a> SiteRound<'a> {
    /// A gradient at `weights`, under the conditions of the round `number`.
    fn step(self, number: u32, weights: &'a [f32], branch_use: &'a [f32]) -> GradientStep<'a> {
        let registers = (self.split.share * self.round.batch as f64 / LANES as f64).round() as usize;
        GradientStep {
            network: &self.model.network,
            weights,
            routing: RoutingState { temperature: temperature(number), branch_use },
            rows: self.patients,
            batch: registers.max(1) * LANES,
            seed: self.split.seed.at(number.into()),
        }
    }

    /// This site's share of the change from `before` to `now`, times `scale`.
    fn shares(self, now: &[f32], before: &[f32], scale: f32) -> impl Iterator<Item = f64> {
        now.iter().zip(before).map(move |(now, before)| self.split.share * f64::from(scale * (now - before)))
    }

    /// Writes those [shares](Self::shares) into `changes`.
    fn weigh(self, changes: &mut [f64], now: &[f32], before: &[f32], scale: f32) {
        changes.iter_mut().zip(self.shares(now, before, scale)).for_each(|(change, share)| *change = share);
    }
}

impl Trainer {
    fn answer(&mut self, model: &Prepared, round: &Round, split: Split) -> Result<Released, Error> {
        round.check(model)?;
        let first_rows = split.fitting.first_rows();
        let patients = Subset { indices: &first_rows, ..split.fitting };
        let (site_round, start) = (SiteRound { model, round, split, patients }, &round.optimiser.weights);
        let mut update = round.zero_update();
        let mut weights = match &round.momentum {
            Some(momentum) => self.descend_with_factors(site_round, momentum, &mut update.changes.0),
            None => self.descend_with_moments(site_round, &mut update.changes.0),
        };
        let is_near = |(now, before): (&f32, &f32)| (now - before).abs() <= LARGEST_CHANGE as f32;
        if !weights
            .iter()
            .zip(start)
            .fold(update.is_within(LARGEST_CHANGE), |all, weight| all & is_near(weight))
        {
            update.clear();
            update.diverged.raise();
            weights.clone_from(start);
        }
        if round.is_measured() && !split.is_bootstrap() {
            update.loss = validation_loss(model, split);
        }
        let released = split.disclosure.release(update, split.weights);
        Ok(match &round.momentum {
            Some(momentum) => {
                let mut random = split.seed.at(round.number.into()).named("rounding").stream();
                let unit = momentum.unit(round.steps, round.rate);
                released.and(Gradient(momentum.round([start, &weights], unit, split.share, &mut random)))
            }
            None => released.and(Gradient(site_round.shares(&weights, start, 1.0))),
        })
    }

    /// Adds the gradient of the round's step `done` at `weights`, and that step's part in the `changes` of branch use.
    fn add_gradient(
        &mut self,
        site_round: SiteRound,
        done: u32,
        weights: &[f32],
        gradient: &mut [f32],
        changes: &mut Changes,
    ) {
        let round = site_round.round;
        let step = site_round.step(round.number, weights, &round.branch_use);
        self.workspace.add_gradient(&GradientStep { seed: step.seed.at(done.into()), ..step }, gradient);
        for ((change, used), pooled) in
            changes.branch_use.iter_mut().zip(&self.workspace.branch_use).zip(&round.branch_use)
        {
            *change += site_round.split.share * f64::from(used - pooled) / f64::from(round.steps);
        }
    }

    /// Takes the round's steps with Adafactor. Returns the weights, and writes the other `changes`.
    fn descend_with_factors(
        &mut self,
        site_round: SiteRound,
        momentum: &Momentum,
        changes: &mut Changes,
    ) -> Vec<f32> {
        let (round, start) = (site_round.round, &site_round.round.optimiser.weights);
        let mut optimiser = Adafactor::new(&site_round.model.network.layers, &momentum.factors);
        // Each of the optimiser's steps leaves the gradient at zero.
        let (mut weights, mut gradient) = (start.clone(), vec![0.0; start.len()]);
        for done in 0..round.steps {
            self.add_gradient(site_round, done, &weights, &mut gradient, changes);
            let step = round.steps_before() + u64::from(done) + 1;
            optimiser.step(&mut weights, &mut gradient, step, round.rate, round.weight_decay);
            site_round.model.network.layers.threshold(&mut weights, round.rate);
        }
        site_round.weigh(&mut changes.factors, &optimiser.roots(), &momentum.factors, 1.0);
        weights
    }

    /// Takes the round's steps with AdamW. Returns the weights, and writes the other `changes`.
    fn descend_with_moments(&mut self, site_round: SiteRound, changes: &mut Changes) -> Vec<f32> {
        let (SiteRound { model, round, .. }, start) = (site_round, &site_round.round.optimiser);
        let (mut adam, steps_before) = match start.first.is_empty() {
            true => (Adam::new(start.weights.clone()), 0),
            false => (start.clone(), round.steps_before()),
        };
        let correction = self.drift_correction(site_round);
        let mut gradient = correction.clone();
        for done in 0..round.steps {
            gradient.copy_from_slice(&correction);
            if round.proximal > 0.0 {
                for ((slope, now), before) in gradient.iter_mut().zip(&adam.weights).zip(&start.weights) {
                    *slope += round.proximal * (now - before);
                }
            }
            self.add_gradient(site_round, done, &adam.weights, &mut gradient, changes);
            adam.step(&gradient, steps_before + u64::from(done) + 1, round.rate, round.weight_decay);
            model.network.layers.threshold(&mut adam.weights, round.rate);
        }
        site_round.weigh(&mut changes.first_moments, &adam.first, &start.first, 1.0);
        site_round.weigh(&mut changes.second_moments, &adam.second, &start.second, SECOND_MOMENT_SCALE);
        if round.corrects_drift {
            let step = site_round.step(round.number, model.weights, &round.branch_use);
            let (seed, at_site) = (step.seed, self.anchor(round, step));
            // Without an anchor there is no pooled gradient yet, and the correction is all zeros.
            let before = round.anchor.as_ref().map_or(&correction, |pooled| &pooled.gradient);
            site_round.weigh(&mut changes.gradient, &at_site.gradient, before, 1.0);
            self.remembered = Some((seed, at_site));
        }
        adam.weights
    }

    /// The pooled gradient at the anchor, less this site's own there. Added to every step, it keeps sites
    /// that differ from drifting apart (as in SCAFFOLD, Karimireddy et al., 2020).
    fn drift_correction(&mut self, site_round: SiteRound) -> Vec<f32> {
        let Some(pooled) = &site_round.round.anchor else {
            return vec![0.0; site_round.round.optimiser.weights.len()];
        };
        let step =
            site_round.step(site_round.round.number.saturating_sub(1), &pooled.weights, &pooled.branch_use);
        let remembered = self.remembered.take().filter(|(seed, anchor)| {
            *seed == step.seed && anchor.weights == pooled.weights && anchor.branch_use == pooled.branch_use
        });
        let at_site = remembered.map_or_else(|| self.anchor(site_round.round, step), |(_, anchor)| anchor);
        pooled.gradient.iter().zip(&at_site.gradient).map(|(pooled, at_site)| pooled - at_site).collect()
    }

    /// This site's gradient at the step's weights, on a larger batch.
    fn anchor(&mut self, round: &Round, step: GradientStep) -> Anchor {
        let mut gradient = vec![0.0; step.weights.len()];
        let batch = step.batch * round.steps.div_ceil(STEPS_PER_ANCHOR_BATCH) as usize;
        self.workspace
            .add_gradient(&GradientStep { batch, seed: step.seed.named("anchor"), ..step }, &mut gradient);
        Anchor { weights: step.weights.to_vec(), branch_use: step.routing.branch_use.to_vec(), gradient }
    }
}
