//! The `[model]` and `[training]` sections of a plan.

use serde::{Deserialize, Serialize};

use super::kinds::{Addition, Averaging, ModelKind};
use crate::engine::EngineKind;

/// Sizes and loss weights. What is not given is chosen from the table's size.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ModelSettings {
    /// Which model to fit.
    pub kind: ModelKind,
    /// The latent dimension, κ.
    pub latent: Option<usize>,
    /// The width of hidden layers, H.
    pub width: Option<usize>,
    /// The number of decision points, D.
    pub depth: Option<usize>,
    /// Branches at each decision point, B.
    pub branches: Option<usize>,
    /// The weight of the KL term, β.
    pub beta: Option<f32>,
    /// The weight of the missingness term, λ.
    pub lambda: Option<f32>,
    /// The weight of the routing entropy, γ.
    pub gamma: Option<f32>,
    /// Draws of the latent in the importance-weighted bound; 1 is the plain ELBO. Not for `htree`.
    pub bound_draws: Option<usize>,
    /// Draws of the latent that are importance-weighted into an imputation; 0 decodes its mean. Not for
    /// `htree`.
    pub guess_draws: Option<usize>,
    /// Additions to leave out, to measure what they are worth.
    pub without: Vec<Addition>,
}

/// How long and how to train.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TrainingSettings {
    /// The exact number of rounds. Without it, training stops by itself.
    pub rounds: Option<u32>,
    /// Optimiser steps that each site takes in a round.
    pub local_steps: Option<u32>,
    /// Rows in a step, over all sites together.
    pub batch: Option<usize>,
    /// The highest learning rate.
    pub learning_rate: Option<f32>,
    /// How updates are combined.
    pub averaging: Averaging,
    /// FedProx's μ.
    pub proximal: Option<f32>,
    /// The share of rows to hold out. With it, scaling too comes from the other rows alone.
    pub held_out: Option<f64>,
    /// Whether to try several sizes and loss weights, and keep the best on held-out rows.
    pub search: bool,
    /// How many times to refit on a bootstrap sample, for multiple imputation. Without it, 20 if there
    /// are regressions and otherwise none.
    pub refits: Option<u32>,
    /// The engine that computes gradients.
    pub engine: EngineKind,
}
