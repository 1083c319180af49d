//! One round of training: what it starts from, what the sites send back, and federated averaging.

use serde::{Deserialize, Serialize};

use super::momentum::{Momentum, Narrow};
use crate::disclosure::{Flag, Gradient, Guarded, disclosable};
use crate::engine::Adam;
use crate::error::{Error, well_formed};
use crate::math::packed;
use crate::roles::Prepared;
use crate::settings::MAX_BATCH;
use crate::sums::{Sum, sum};

/// Second moments are tiny, so they are magnified for a fixed-point sum.
pub(super) const SECOND_MOMENT_SCALE: f32 = 4096.0;
/// With momentum, the draft is sent and measured in one round of so many.
const ROUNDS_PER_LOSS: u32 = 3;
/// No healthy update comes near this.
pub(crate) const LARGEST_CHANGE: f64 = 1e6;

/// What a round starts from. As a request, it asks a site to take local steps from there.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Round {
    pub(in crate::train) number: u32,
    pub(crate) steps: u32,
    /// The number of rows in a step, over all sites.
    pub(crate) batch: usize,
    pub(in crate::train) rate: f32,
    pub(super) weight_decay: f32,
    /// FedProx's μ, or zero.
    #[serde(default)]
    pub(super) proximal: f32,
    /// Without moments, each site starts a fresh optimiser and reports its weights alone.
    pub(crate) optimiser: Adam,
    /// The share of the rows that took each branch of the tree in the last round.
    pub(super) branch_use: Vec<f32>,
    /// Whether sites report their gradient at the draft's weights.
    pub(super) corrects_drift: bool,
    pub(super) anchor: Option<Anchor>,
    /// The state of the coordinator's momentum, if it has any. The optimiser then has no moments.
    #[serde(default)]
    pub(super) momentum: Option<Momentum>,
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

disclosable! {
    /// A site's answer, except for the changes of the weights. Each number is weighted by the site's share of the rows, and none
    /// adds up to that share.
    pub(in crate::train) struct Update {
        /// The draft's validation loss.
        pub(super) loss: Guarded<f64>,
        /// Raised in place of all changes, if the site's steps have diverged.
        pub(in crate::train) diverged: Flag,
        pub(super) changes: Gradient<Changes>,
    }
}

sum! {
    /// Changes of the optimiser's state. Being changes, they lead to the average of the sites that are present even if some are not.
    pub(super) struct Changes {
        pub(super) branch_use: Vec<f64>,
        pub(super) first_moments: Vec<f64>,
        /// These are multiplied by [`SECOND_MOMENT_SCALE`].
        pub(super) second_moments: Vec<f64>,
        pub(super) factors: Vec<f64>,
        /// The change of the gradient at the draft's weights.
        pub(super) gradient: Vec<f64>,
    }
}

/// The sum of the sites' answers.
pub(in crate::train) struct RoundTotal<'s> {
    pub(in crate::train) update: Update,
    /// The changes of the weights. With momentum they are sent in narrow words, so they come last.
    weights: &'s [f64],
}

fn apply(values: &mut [f32], scale: f32, changes: &[f64]) {
    values.iter_mut().zip(changes).for_each(|(value, &change)| *value += scale * change as f32);
}

impl Round {
    /// This round as the sites are shown it, with the schedule's current `rate`.
    pub(in crate::train) fn for_sites(&self, rate: f32) -> Self {
        let (optimiser, branch_use, anchor) =
            (self.optimiser.clone(), self.branch_use.clone(), self.anchor.clone());
        let momentum = self.momentum.as_ref().map(Momentum::for_sites);
        Self { rate, optimiser, branch_use, anchor, momentum, ..*self }
    }

    /// Whether the sites report the draft's validation loss. Without steps the weights stay as they are, and the
    /// request after the last round measures them.
    pub(crate) fn is_measured(&self) -> bool {
        self.steps > 0 && (self.momentum.is_none() || self.number.is_multiple_of(ROUNDS_PER_LOSS))
    }

    pub(crate) fn has_momentum(&self) -> bool {
        self.momentum.is_some()
    }

    /// The end of its answer that can be sent in narrow words, for a network with so many `weights`.
    pub(crate) fn narrow(&self, weights: usize) -> Narrow {
        self.momentum.as_ref().map_or(Narrow::default(), |momentum| momentum.narrow(weights))
    }

    pub(super) fn steps_before(&self) -> u64 {
        u64::from(self.number) * u64::from(self.steps)
    }

    /// How many numbers answer it: an [`Update`], and then the changes of the weights.
    pub(in crate::train) fn answer_len(&self) -> usize {
        self.zero_update().size() + self.optimiser.weights.len()
    }

    pub(in crate::train) fn read<'s>(&self, sums: &'s [f64]) -> RoundTotal<'s> {
        let (rest, weights) = sums.split_at(sums.len() - self.optimiser.weights.len());
        RoundTotal { update: self.zero_update().read(rest), weights }
    }

    pub(super) fn zero_update(&self) -> Update {
        let Adam { weights, first, second } = &self.optimiser;
        let changes = Changes {
            branch_use: vec![0.0; self.branch_use.len()],
            first_moments: vec![0.0; first.len()],
            second_moments: vec![0.0; second.len()],
            factors: vec![0.0; self.momentum.as_ref().map_or(0, |momentum| momentum.factors.len())],
            gradient: vec![0.0; if self.corrects_drift { weights.len() } else { 0 }],
        };
        Update { loss: Guarded::default(), diverged: Flag::default(), changes: Gradient(changes) }
    }

    /// Federated averaging, which makes this the next round. The sites were shown the `draft`'s weights and this `rate`.
    pub(in crate::train) fn average(
        &mut self,
        RoundTotal { update, weights: changes }: &RoundTotal,
        draft: &[f32],
        rate: f32,
    ) {
        let (Gradient(total), last) = (&update.changes, self.anchor.take());
        self.anchor = self.corrects_drift.then(|| {
            let mut gradient = last.map_or_else(|| vec![0.0; draft.len()], |anchor| anchor.gradient);
            apply(&mut gradient, 1.0, &total.gradient);
            Anchor { weights: draft.to_vec(), branch_use: self.branch_use.clone(), gradient }
        });
        let Adam { weights, first, second } = &mut self.optimiser;
        apply(&mut self.branch_use, 1.0, &total.branch_use);
        match &mut self.momentum {
            Some(momentum) => {
                momentum.step(weights, changes, momentum.unit(self.steps, rate));
                apply(&mut momentum.factors, 1.0, &total.factors);
            }
            None => apply(weights, 1.0, changes),
        }
        apply(first, 1.0, &total.first_moments);
        apply(second, SECOND_MOMENT_SCALE.recip(), &total.second_moments);
        // Rounding must not take these below zero.
        self.branch_use.iter_mut().for_each(|share| *share = share.max(0.0));
        second.iter_mut().for_each(|moment| *moment = moment.max(0.0));
        self.number += 1;
    }

    /// Moves a running average of the rounds' weights by `newest_share` towards this round's.
    pub(in crate::train) fn smooth(&self, average: &mut [f32], newest_share: f32) {
        average
            .iter_mut()
            .zip(&self.optimiser.weights)
            .for_each(|(mean, weight)| *mean += newest_share * (weight - *mean));
    }

    /// Checks that a round from a peer has the sizes of this network.
    pub(super) fn check(&self, model: &Prepared) -> Result<(), Error> {
        let (count, hyperparameters) = (model.weights.len(), &model.parameters.hyperparameters);
        let Adam { weights, first, second } = &self.optimiser;
        let branches = hyperparameters.depth * hyperparameters.branches;
        let anchored = |anchor: &Anchor| {
            anchor.weights.len() == count
                && anchor.gradient.len() == count
                && anchor.branch_use.len() == branches
        };
        let moments = first.len() == second.len() && [0, count].contains(&first.len());
        let factors = self
            .momentum
            .iter()
            .all(|momentum| momentum.factors.len() == model.network.layers.factor_count());
        let sizes = weights.len() == count && self.branch_use.len() == branches && self.batch <= MAX_BATCH;
        well_formed(
            sizes && moments && factors && self.anchor.as_ref().is_none_or(anchored),
            "training state",
        )
    }
}
