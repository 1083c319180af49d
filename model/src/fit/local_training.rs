//! A site's part of a round: local steps from the pooled weights, corrected for its own drift.

use serde::{Deserialize, Serialize};

use super::held_out_loss::held_out_loss;
use super::learner::Local;
use crate::adam::Adam;
use crate::error::{Error, well_formed};
use crate::gradient::{Conditions, Step, Workspace};
use crate::model::Prepared;
use crate::network::temperature;
use crate::settings::EngineKind;
use crate::weights::packed;

/// Second moments are tiny, so they are magnified for a fixed-point sum.
pub(super) const SECOND_MOMENT_SCALE: f32 = 4096.0;
/// No healthy update comes near this.
pub(super) const LARGEST_CHANGE: f64 = 1e6;
/// A site's batch is a whole number of vector registers.
const BATCH_STEP: usize = 16;
/// The gradient that measures drift is taken on one batch for this many steps.
const STEPS_PER_ANCHOR_BATCH: u32 = 5;

/// What a round starts from.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Round {
    pub(super) number: u32,
    pub(super) steps: u32,
    /// Rows in a step, over all sites.
    pub(super) batch: usize,
    pub(super) rate: f32,
    pub(super) weight_decay: f32,
    /// FedProx's μ, or zero.
    #[serde(default)]
    pub(super) proximal: f32,
    pub(super) engine: EngineKind,
    /// Without moments, each site starts a fresh optimiser and reports its weights alone.
    pub(super) optimiser: Adam,
    pub(super) branch_use: Vec<f32>,
    /// Whether sites report their gradient at the draft's weights.
    pub(super) corrects_drift: bool,
    pub(super) anchor: Option<Anchor>,
}

/// The draft's weights when the last round started, and the pooled gradient there. Being a running
/// average, they lie near the valley's floor; at the raw weights the correction makes training swing.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Anchor {
    #[serde(with = "packed")]
    pub(super) weights: Vec<f32>,
    pub(super) branch_use: Vec<f32>,
    #[serde(with = "packed")]
    pub(super) gradient: Vec<f32>,
}

impl Round {
    /// Held-out loss and whether the site diverged; then the change in branch use, weights, moments and
    /// gradient. Each is weighted by the site's share of the rows, and none adds up to that share. Being
    /// changes, they lead to the average of the sites that are present even if some are not.
    pub(super) fn answer_len(&self) -> usize {
        let Adam { weights, first, second } = &self.optimiser;
        2 + self.branch_use.len()
            + weights.len() * (1 + usize::from(self.corrects_drift))
            + first.len()
            + second.len()
    }

    fn check(&self, model: &Prepared) -> Result<(), Error> {
        let (count, design) = (model.model.weights.len(), &model.model.design);
        let Adam { weights, first, second } = &self.optimiser;
        let branches = design.depth * design.branches;
        let anchored = |anchor: &Anchor| {
            anchor.weights.len() == count
                && anchor.gradient.len() == count
                && anchor.branch_use.len() == branches
        };
        let moments = first.len() == second.len() && [0, count].contains(&first.len());
        let sizes = weights.len() == count && self.branch_use.len() == branches && self.batch <= 1 << 16;
        well_formed(sizes && moments && self.anchor.as_ref().is_none_or(anchored), "training state")
    }
}

#[derive(Default)]
pub(super) struct Trainer {
    workspace: Workspace,
    /// This site's own gradient at the start of a round, which the next round would compute again.
    remembered: Option<(u32, Anchor)>,
}

impl Trainer {
    /// For when the rows or their seed are not those of the last round.
    pub(super) fn forget(&mut self) {
        self.remembered = None;
    }

    pub(super) fn update(
        &mut self,
        model: &Prepared,
        round: &Round,
        local: Local,
    ) -> Result<Vec<f64>, Error> {
        round.check(model)?;
        self.workspace.use_engine(round.engine);
        let start = &round.optimiser;
        let batch =
            ((local.share * round.batch as f64 / BATCH_STEP as f64).round() as usize).max(1) * BATCH_STEP;
        let step = |number: u32, weights, branch_use| Step {
            network: &model.network,
            weights,
            conditions: Conditions { temperature: temperature(number), branch_use },
            rows: local.fitting,
            batch,
            seed: local.seed.at(number.into()),
        };

        let mut correction = vec![0.0; start.weights.len()];
        if let Some(pooled) = &round.anchor {
            let last = round.number.saturating_sub(1);
            let own = self.remembered.take().filter(|(number, own)| {
                *number == last && own.weights == pooled.weights && own.branch_use == pooled.branch_use
            });
            let own = own.map_or_else(
                || self.anchor(round, step(last, &pooled.weights, &pooled.branch_use)),
                |(_, own)| own,
            );
            correction
                .iter_mut()
                .zip(&pooled.gradient)
                .zip(&own.gradient)
                .for_each(|((out, pooled), own)| *out = pooled - own);
        }

        let (mut adam, steps_before) = match start.first.is_empty() {
            true => (Adam::new(start.weights.clone()), 0),
            false => (start.clone(), u64::from(round.number) * u64::from(round.steps)),
        };
        let first = step(round.number, &start.weights, &round.branch_use);
        let (mut gradient, mut branch_use) = (correction.clone(), vec![0.0; round.branch_use.len()]);
        for at in 0..u64::from(round.steps) {
            gradient.copy_from_slice(&correction);
            if round.proximal > 0.0 {
                let moves = adam.weights.iter().zip(&start.weights);
                gradient
                    .iter_mut()
                    .zip(moves)
                    .for_each(|(slope, (now, before))| *slope += round.proximal * (now - before));
            }
            self.workspace.add_gradient(
                &Step { weights: &adam.weights, seed: first.seed.at(at), ..first },
                &mut gradient,
            );
            adam.step(&gradient, steps_before + at + 1, round.rate, round.weight_decay);
            for ((change, used), before) in
                branch_use.iter_mut().zip(&self.workspace.branch_use).zip(&round.branch_use)
            {
                *change += (used - before) / round.steps as f32;
            }
        }

        let mut answer = Vec::with_capacity(round.answer_len());
        // Without steps the weights stay as they are, and the closing question measures them.
        answer.extend([if round.steps > 0 { held_out_loss(model, local) } else { 0.0 }, 0.0]);
        answer.extend(branch_use.iter().map(|&change| local.share * f64::from(change)));
        for (now, before, scale) in [
            (&adam.weights, &start.weights, 1.0),
            (&adam.first, &start.first, 1.0),
            (&adam.second, &start.second, SECOND_MOMENT_SCALE),
        ] {
            answer.extend(
                now.iter().zip(before).map(|(now, before)| local.share * f64::from(scale * (now - before))),
            );
        }
        if round.corrects_drift {
            let own = self.anchor(round, Step { weights: &model.model.weights, ..first });
            let before =
                round.anchor.iter().flat_map(|pooled| &pooled.gradient).chain(std::iter::repeat(&0.0));
            answer.extend(
                own.gradient.iter().zip(before).map(|(now, before)| local.share * f64::from(now - before)),
            );
            self.remembered = Some((round.number, own));
        }
        if !answer.iter().fold(true, |sound, value| sound & (value.abs() <= LARGEST_CHANGE)) {
            answer[1..].fill(0.0);
            answer[1] = 1.0;
        }
        Ok(answer)
    }

    fn anchor(&mut self, round: &Round, step: Step) -> Anchor {
        let mut gradient = vec![0.0; step.weights.len()];
        let batch = step.batch * round.steps.div_ceil(STEPS_PER_ANCHOR_BATCH) as usize;
        self.workspace.add_gradient(&Step { batch, seed: step.seed.named("anchor"), ..step }, &mut gradient);
        Anchor { weights: step.weights.to_vec(), branch_use: step.conditions.branch_use.to_vec(), gradient }
    }
}
