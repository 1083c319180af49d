//! A site's part of a round: local steps from the pooled weights, by either optimiser.

use super::held_out_loss::held_out_loss;
use super::local::Local;
use super::momentum::Momentum;
use super::round::{Anchor, Changes, LARGEST_CHANGE, Round, SECOND_MOMENT_SCALE};
use crate::engine::{Adafactor, Adam};
use crate::error::Error;
use crate::impute::Prepared;
use crate::math::kernels::LANES;
use crate::network::{Conditions, Step, Workspace, temperature};
use crate::sums::{Gradient, Released, Sum};

/// The gradient that measures drift is taken on one batch for this many steps.
const STEPS_PER_ANCHOR_BATCH: u32 = 5;

#[derive(Default)]
pub(super) struct Trainer {
    workspace: Workspace,
    /// This site's own gradient at the start of a round, which the next round would compute again.
    remembered: Option<(u32, Anchor)>,
}

/// One round, at one site.
#[derive(Clone, Copy)]
struct Turn<'a> {
    model: &'a Prepared<'a>,
    round: &'a Round,
    local: Local<'a>,
}

impl<'a> Turn<'a> {
    /// A gradient at `weights`, under the conditions of the round `number`.
    fn step(self, number: u32, weights: &'a [f32], branch_use: &'a [f32]) -> Step<'a> {
        let registers = (self.local.share * self.round.batch as f64 / LANES as f64).round() as usize;
        Step {
            network: &self.model.network,
            weights,
            conditions: Conditions { temperature: temperature(number), branch_use },
            rows: self.local.fitting,
            batch: registers.max(1) * LANES,
            seed: self.local.seed.at(number.into()),
        }
    }

    /// This site's share of the change from `before` to `now`, times `scale`.
    fn shares(self, now: &[f32], before: &[f32], scale: f32) -> impl Iterator<Item = f64> {
        now.iter().zip(before).map(move |(now, before)| self.local.share * f64::from(scale * (now - before)))
    }

    fn weigh(self, changes: &mut [f64], now: &[f32], before: &[f32], scale: f32) {
        changes.iter_mut().zip(self.shares(now, before, scale)).for_each(|(change, share)| *change = share);
    }
}

impl Trainer {
    /// For when the rows or their seed are not those of the last round.
    pub(super) fn forget(&mut self) {
        self.remembered = None;
    }

    pub(super) fn answer(
        &mut self,
        model: &Prepared,
        round: &Round,
        local: Local,
    ) -> Result<Released, Error> {
        round.check(model)?;
        let (turn, start) = (Turn { model, round, local }, &round.optimiser.weights);
        let mut update = round.zero_update();
        let mut weights = match &round.momentum {
            Some(momentum) => self.descend_with_factors(turn, momentum, &mut update.changes.0),
            None => self.descend_with_moments(turn, &mut update.changes.0),
        };
        let is_near = |(now, before): (&f32, &f32)| (now - before).abs() <= LARGEST_CHANGE as f32;
        if !weights.iter().zip(start).fold(update.is_within(LARGEST_CHANGE), |all, own| all & is_near(own)) {
            update.clear();
            update.diverged.raise();
            weights.clone_from(start);
        }
        if round.is_measured() && local.sample.is_none() {
            update.loss = held_out_loss(model, local);
        }
        let released = local.rule.release(update);
        Ok(match &round.momentum {
            Some(momentum) => {
                let mut random = local.seed.at(round.number.into()).named("rounding").stream();
                let unit = momentum.unit(round.steps, round.rate);
                released.and(Gradient(momentum.round([start, &weights], unit, local.share, &mut random)))
            }
            None => released.and(Gradient(turn.shares(&weights, start, 1.0))),
        })
    }

    /// Adds the gradient of the round's step `done` at `weights`, and that step's part in the `changes` of branch use.
    fn add_gradient(
        &mut self,
        turn: Turn,
        done: u32,
        weights: &[f32],
        gradient: &mut [f32],
        changes: &mut Changes,
    ) {
        let round = turn.round;
        let step = turn.step(round.number, weights, &round.branch_use);
        self.workspace.add_gradient(&Step { seed: step.seed.at(done.into()), ..step }, gradient);
        for ((change, used), pooled) in
            changes.branch_use.iter_mut().zip(&self.workspace.branch_use).zip(&round.branch_use)
        {
            *change += turn.local.share * f64::from(used - pooled) / f64::from(round.steps);
        }
    }

    /// Takes the round's steps with Adafactor. Returns the weights, and writes the other `changes`.
    fn descend_with_factors(&mut self, turn: Turn, momentum: &Momentum, changes: &mut Changes) -> Vec<f32> {
        let (round, start) = (turn.round, &turn.round.optimiser.weights);
        let mut optimiser = Adafactor::new(&turn.model.network.layers, &momentum.factors);
        // Each of the optimiser's steps leaves the gradient at zero.
        let (mut weights, mut gradient) = (start.clone(), vec![0.0; start.len()]);
        for done in 0..round.steps {
            self.add_gradient(turn, done, &weights, &mut gradient, changes);
            let step = round.steps_before() + u64::from(done) + 1;
            optimiser.step(&mut weights, &mut gradient, step, round.rate, round.weight_decay);
        }
        turn.weigh(&mut changes.factors, &optimiser.roots(), &momentum.factors, 1.0);
        weights
    }

    /// The same with AdamW.
    fn descend_with_moments(&mut self, turn: Turn, changes: &mut Changes) -> Vec<f32> {
        let (Turn { model, round, .. }, start) = (turn, &turn.round.optimiser);
        let (mut adam, steps_before) = match start.first.is_empty() {
            true => (Adam::new(start.weights.clone()), 0),
            false => (start.clone(), round.steps_before()),
        };
        let correction = self.drift_correction(turn);
        let mut gradient = correction.clone();
        for done in 0..round.steps {
            gradient.copy_from_slice(&correction);
            if round.proximal > 0.0 {
                for ((slope, now), before) in gradient.iter_mut().zip(&adam.weights).zip(&start.weights) {
                    *slope += round.proximal * (now - before);
                }
            }
            self.add_gradient(turn, done, &adam.weights, &mut gradient, changes);
            adam.step(&gradient, steps_before + u64::from(done) + 1, round.rate, round.weight_decay);
        }
        turn.weigh(&mut changes.first_moments, &adam.first, &start.first, 1.0);
        turn.weigh(&mut changes.second_moments, &adam.second, &start.second, SECOND_MOMENT_SCALE);
        if round.corrects_drift {
            let own = self.anchor(round, turn.step(round.number, &model.model.weights, &round.branch_use));
            // Without an anchor there is no pooled gradient yet, and the correction is all zeros.
            let before = round.anchor.as_ref().map_or(&correction, |pooled| &pooled.gradient);
            turn.weigh(&mut changes.gradient, &own.gradient, before, 1.0);
            self.remembered = Some((round.number, own));
        }
        adam.weights
    }

    /// The pooled gradient at the anchor, less this site's own there. Added to every step, it keeps sites
    /// that differ from drifting apart (as in SCAFFOLD, Karimireddy et al., 2020).
    fn drift_correction(&mut self, turn: Turn) -> Vec<f32> {
        let Some(pooled) = &turn.round.anchor else { return vec![0.0; turn.round.optimiser.weights.len()] };
        let last = turn.round.number.saturating_sub(1);
        let own = match self.remembered.take() {
            Some((number, own))
                if number == last && own.weights == pooled.weights && own.branch_use == pooled.branch_use =>
            {
                own
            }
            _ => self.anchor(turn.round, turn.step(last, &pooled.weights, &pooled.branch_use)),
        };
        pooled.gradient.iter().zip(&own.gradient).map(|(pooled, own)| pooled - own).collect()
    }

    fn anchor(&mut self, round: &Round, step: Step) -> Anchor {
        let mut gradient = vec![0.0; step.weights.len()];
        let batch = step.batch * round.steps.div_ceil(STEPS_PER_ANCHOR_BATCH) as usize;
        self.workspace.add_gradient(&Step { batch, seed: step.seed.named("anchor"), ..step }, &mut gradient);
        Anchor { weights: step.weights.to_vec(), branch_use: step.conditions.branch_use.to_vec(), gradient }
    }
}
