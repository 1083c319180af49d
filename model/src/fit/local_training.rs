//! A site's part of a round: local steps from the pooled weights, corrected for its own drift.

use super::held_out_loss::held_out_loss;
use super::local::Local;
use super::round::{Anchor, LARGEST_CHANGE, Round, SECOND_MOMENT_SCALE, Update};
use crate::engine::Adam;
use crate::error::Error;
use crate::impute::Prepared;
use crate::math::kernels::LANES;
use crate::network::{Conditions, Step, Workspace, temperature};
use crate::sums::Sum;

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

    /// Writes this site's share of the change from `before` to `now`, times `scale`.
    fn weigh(self, changes: &mut [f64], now: &[f32], before: &[f32], scale: f32) {
        for ((change, now), before) in changes.iter_mut().zip(now).zip(before) {
            *change = self.local.share * f64::from(scale * (now - before));
        }
    }
}

impl Trainer {
    /// For when the rows or their seed are not those of the last round.
    pub(super) fn forget(&mut self) {
        self.remembered = None;
    }

    pub(super) fn update(&mut self, model: &Prepared, round: &Round, local: Local) -> Result<Update, Error> {
        round.check(model)?;
        self.workspace.use_engine(round.engine);
        let (turn, start, mut update) = (Turn { model, round, local }, &round.optimiser, round.zero_update());

        let changes = &mut update.changes.0;
        let correction = self.drift_correction(turn);
        let (adam, branch_changes) = self.descend(turn, &correction);
        turn.weigh(&mut changes.branch_use, &branch_changes, &vec![0.0; branch_changes.len()], 1.0);
        turn.weigh(&mut changes.weights, &adam.weights, &start.weights, 1.0);
        turn.weigh(&mut changes.first_moments, &adam.first, &start.first, 1.0);
        turn.weigh(&mut changes.second_moments, &adam.second, &start.second, SECOND_MOMENT_SCALE);
        if !round.factors.is_empty() {
            turn.weigh(&mut changes.factors, &model.network.layers.factor(&adam.second), &round.factors, 1.0);
        }

        if round.corrects_drift {
            let own = self.anchor(round, turn.step(round.number, &model.model.weights, &round.branch_use));
            // Without an anchor there is no pooled gradient yet, and the correction is all zeros.
            let before = round.anchor.as_ref().map_or(&correction, |pooled| &pooled.gradient);
            turn.weigh(&mut changes.gradient, &own.gradient, before, 1.0);
            self.remembered = Some((round.number, own));
        }
        if !update.is_within(LARGEST_CHANGE) {
            update.clear();
            update.diverged.raise();
        }
        // Without steps the weights stay as they are, and the closing question measures them.
        if round.steps > 0 {
            update.loss = held_out_loss(model, local);
        }
        Ok(update)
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

    /// Takes the round's steps. Returns the optimiser after them, and how their branch use differed from the pooled.
    fn descend(&mut self, turn: Turn, correction: &[f32]) -> (Adam, Vec<f32>) {
        let (round, start) = (turn.round, &turn.round.optimiser);
        let steps_so_far = u64::from(round.number) * u64::from(round.steps);
        let (mut adam, steps_before) = if !round.factors.is_empty() {
            (Adam { second: turn.model.network.layers.expand(&round.factors), ..start.clone() }, steps_so_far)
        } else if start.first.is_empty() {
            (Adam::new(start.weights.clone()), 0)
        } else {
            (start.clone(), steps_so_far)
        };
        let first = turn.step(round.number, &start.weights, &round.branch_use);
        let (mut gradient, mut branch_changes) = (correction.to_vec(), vec![0.0; round.branch_use.len()]);
        for done in 0..u64::from(round.steps) {
            gradient.copy_from_slice(correction);
            if round.proximal > 0.0 {
                for ((slope, now), before) in gradient.iter_mut().zip(&adam.weights).zip(&start.weights) {
                    *slope += round.proximal * (now - before);
                }
            }
            self.workspace.add_gradient(
                &Step { weights: &adam.weights, seed: first.seed.at(done), ..first },
                &mut gradient,
            );
            adam.step(&gradient, steps_before + done + 1, round.rate, round.weight_decay);
            for ((change, used), pooled) in
                branch_changes.iter_mut().zip(&self.workspace.branch_use).zip(&round.branch_use)
            {
                *change += (used - pooled) / round.steps as f32;
            }
        }
        (adam, branch_changes)
    }

    fn anchor(&mut self, round: &Round, step: Step) -> Anchor {
        let mut gradient = vec![0.0; step.weights.len()];
        let batch = step.batch * round.steps.div_ceil(STEPS_PER_ANCHOR_BATCH) as usize;
        self.workspace.add_gradient(&Step { batch, seed: step.seed.named("anchor"), ..step }, &mut gradient);
        Anchor { weights: step.weights.to_vec(), branch_use: step.conditions.branch_use.to_vec(), gradient }
    }
}
