//! One round of training: what it starts from, what the sites send back, and federated averaging.

use serde::{Deserialize, Serialize};

use super::momentum::Momentum;
use crate::engine::Adam;
use crate::error::{Error, well_formed};
use crate::impute::Prepared;
use crate::math::packed;
use crate::settings::MAX_BATCH;
use crate::sums::{Flag, Gradient, Guarded, Sum, disclosable, sum};

/// Second moments are tiny, so they are magnified for a fixed-point sum.
pub(super) const SECOND_MOMENT_SCALE: f32 = 4096.0;
/// With momentum, the draft is sent and measured in one round of so many.
const ROUNDS_PER_LOSS: u32 = 3;
/// No healthy update comes near this.
pub(super) const LARGEST_CHANGE: f64 = 1e6;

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
    /// Without moments, each site starts a fresh optimiser and reports its weights alone.
    pub(super) optimiser: Adam,
    pub(super) branch_use: Vec<f32>,
    /// Whether sites report their gradient at the draft's weights.
    pub(super) corrects_drift: bool,
    pub(super) anchor: Option<Anchor>,
    /// With this, the optimiser has no moments.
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
    /// Each number is weighted by the site's share of the rows, and none adds up to that share.
    pub(super) struct Update {
        /// Of the draft, on held-out rows.
        pub(super) loss: Guarded<f64>,
        /// In place of all changes.
        pub(super) diverged: Flag,
        pub(super) changes: Gradient<Changes>,
    }
}

sum! {
    /// Being changes, they lead to the average of the sites that are present even if some are not.
    pub(super) struct Changes {
        pub(super) branch_use: Vec<f64>,
        pub(super) first_moments: Vec<f64>,
        /// Times [`SECOND_MOMENT_SCALE`].
        pub(super) second_moments: Vec<f64>,
        pub(super) factors: Vec<f64>,
        /// At the draft's weights.
        pub(super) gradient: Vec<f64>,
    }
}

/// The sum of the sites' answers.
pub(super) struct Total<'s> {
    pub(super) update: Update,
    /// With momentum these changes are narrow, so they come last.
    weights: &'s [f64],
}

fn apply(values: &mut [f32], scale: f32, changes: &[f64]) {
    values.iter_mut().zip(changes).for_each(|(value, &change)| *value += scale * change as f32);
}

impl Round {
    /// As the sites are shown it.
    pub(super) fn asked_at(&self, rate: f32) -> Box<Self> {
        let (optimiser, branch_use, anchor) =
            (self.optimiser.clone(), self.branch_use.clone(), self.anchor.clone());
        let momentum = self.momentum.as_ref().map(Momentum::for_sites);
        Box::new(Self { rate, optimiser, branch_use, anchor, momentum, ..*self })
    }

    /// Whether the sites report the draft's held-out loss. Without steps the weights stay as they are, and the closing
    /// question measures them.
    pub(super) fn is_measured(&self) -> bool {
        self.steps > 0 && (self.momentum.is_none() || self.number.is_multiple_of(ROUNDS_PER_LOSS))
    }

    pub(super) fn steps_before(&self) -> u64 {
        u64::from(self.number) * u64::from(self.steps)
    }

    /// How many numbers answer it: an [`Update`], and then the changes of the weights.
    pub(super) fn answer_len(&self) -> usize {
        self.zero_update().size() + self.optimiser.weights.len()
    }

    pub(super) fn read<'s>(&self, sums: &'s [f64]) -> Total<'s> {
        let (rest, weights) = sums.split_at(sums.len() - self.optimiser.weights.len());
        Total { update: self.zero_update().read(rest), weights }
    }

    pub(super) fn zero_update(&self) -> Update {
        let Adam { weights, first, second } = &self.optimiser;
        let changes = Changes {
            branch_use: vec![0.0; self.branch_use.len()],
            first_moments: vec![0.0; first.len()],
            second_moments: vec![0.0; second.len()],
            factors: vec![0.0; self.momentum.as_ref().map_or(0, |own| own.factors.len())],
            gradient: vec![0.0; if self.corrects_drift { weights.len() } else { 0 }],
        };
        Update { loss: Guarded::default(), diverged: Flag::default(), changes: Gradient(changes) }
    }

    /// Federated averaging, which makes this the next round. The sites were shown `draft` and `rate`.
    pub(super) fn average(&mut self, Total { update, weights: changes }: &Total, draft: &[f32], rate: f32) {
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

    /// Moves a running average of the rounds' weights by the share `fresh` towards this round's.
    pub(super) fn smooth(&self, average: &mut [f32], fresh: f32) {
        average
            .iter_mut()
            .zip(&self.optimiser.weights)
            .for_each(|(mean, weight)| *mean += fresh * (weight - *mean));
    }

    pub(super) fn check(&self, model: &Prepared) -> Result<(), Error> {
        let (count, hyper) = (model.model.weights.len(), &model.model.hyperparameters);
        let Adam { weights, first, second } = &self.optimiser;
        let branches = hyper.depth * hyper.branches;
        let anchored = |anchor: &Anchor| {
            anchor.weights.len() == count
                && anchor.gradient.len() == count
                && anchor.branch_use.len() == branches
        };
        let moments = first.len() == second.len() && [0, count].contains(&first.len());
        let factors =
            self.momentum.iter().all(|own| own.factors.len() == model.network.layers.factor_count());
        let sizes = weights.len() == count && self.branch_use.len() == branches && self.batch <= MAX_BATCH;
        well_formed(
            sizes && moments && factors && self.anchor.as_ref().is_none_or(anchored),
            "training state",
        )
    }
}
