//! The `[model]` and `[training]` sections of a plan, and the defaults that fill their gaps.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::error::Error;

/// Which model to fit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ModelKind {
    /// The paper's network with every [`Addition`].
    #[default]
    Htree,
    /// The paper's model and nothing else.
    HtreePaper,
}

/// What `htree` adds to the paper's model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Addition {
    /// Hide recorded cells from the encoder, and put the loss mainly on those.
    Hiding,
    /// The mask at the first branch, residual connections and linear paths.
    Shortcuts,
    /// Model skewed columns on a logarithmic scale.
    Warping,
    /// Hand out a running average of the rounds' weights.
    Smoothing,
    /// Blend the network with a Gaussian mixture, which also gives the subgroups.
    Mixture,
    /// Correct surrogates by regression calibration.
    Calibration,
}

/// How the sites' updates are combined.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Averaging {
    /// Weights and optimiser state are averaged, and each site's drift is corrected.
    #[default]
    Corrected,
    /// Weights alone are averaged.
    Fedavg,
}

/// What computes the network's gradients.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EngineKind {
    /// Fused vector kernels.
    #[default]
    Fused,
    /// Burn's automatic differentiation: far slower, for checking a result.
    Burn,
}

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
    /// Additions to leave out, to measure what they are worth.
    pub without: Vec<Addition>,
}

/// How long and how to train.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TrainingSettings {
    /// Exactly this many rounds. Without it, training stops by itself.
    pub rounds: Option<u32>,
    /// Optimiser steps that each site takes in a round.
    pub local_steps: Option<u32>,
    /// Rows in a step, over all sites together.
    pub batch: Option<usize>,
    /// The highest learning rate.
    pub learning_rate: Option<f32>,
    /// How updates are combined.
    pub averaging: Averaging,
    /// Try several sizes and loss weights, and keep the best on held-out rows.
    pub search: bool,
    /// What computes gradients.
    pub engine: EngineKind,
}

/// Everything in a plan that shapes the model.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// The source of all randomness in training.
    pub seed: u64,
    /// The plan's `[model]` section.
    pub model: ModelSettings,
    /// The plan's `[training]` section.
    pub training: TrainingSettings,
}

fn within<T: PartialOrd + std::fmt::Display>(
    key: &str,
    value: Option<T>,
    range: RangeInclusive<T>,
) -> Result<(), Error> {
    match value {
        Some(value) if !range.contains(&value) => Err(Error::Unusable(format!(
            "`{key} = {value}` is out of range; choose a value from {} to {}",
            range.start(),
            range.end()
        ))),
        _ => Ok(()),
    }
}

impl Settings {
    /// Checks that every given value is in range.
    pub fn check(&self) -> Result<(), Error> {
        let training = &self.training;
        within("rounds", training.rounds, 1..=1_000_000)?;
        within("local_steps", training.local_steps, 0..=100_000)?;
        within("batch", training.batch, 1..=65_536)?;
        within("learning_rate", training.learning_rate, 1e-9..=1e3)?;
        Design::new(&self.model, 1).check()
    }
}

/// A network's sizes and loss weights, with nothing left open.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Design {
    pub(crate) kind: ModelKind,
    pub(crate) latent: usize,
    pub(crate) width: usize,
    pub(crate) depth: usize,
    pub(crate) branches: usize,
    /// The size of the root gate's output, K.
    pub(crate) patterns: usize,
    pub(crate) beta: f32,
    pub(crate) lambda: f32,
    pub(crate) gamma: f32,
    pub(crate) additions: Vec<Addition>,
}

impl Design {
    /// `features` is the width of the encoded input.
    pub(crate) fn new(given: &ModelSettings, features: usize) -> Self {
        use Addition::*;
        let extended = given.kind == ModelKind::Htree;
        let mut additions = if extended {
            vec![Hiding, Shortcuts, Warping, Smoothing, Mixture, Calibration]
        } else {
            Vec::new()
        };
        additions.retain(|addition| !given.without.contains(addition));
        let hides = additions.contains(&Hiding);
        Self {
            kind: given.kind,
            latent: given.latent.unwrap_or(if hides {
                features.next_multiple_of(16).clamp(16, 32)
            } else {
                (features / 2).clamp(1, 16)
            }),
            width: given.width.unwrap_or(if extended && features <= 100 { 48 } else { 64 }),
            depth: given.depth.unwrap_or(2),
            branches: given.branches.unwrap_or(if extended { 2 } else { 4 }),
            patterns: 4,
            beta: given.beta.unwrap_or(if hides { 0.003 } else { 1.0 }),
            lambda: given.lambda.unwrap_or(0.1),
            gamma: given.gamma.unwrap_or(0.05),
            additions,
        }
    }

    pub(crate) fn has(&self, addition: Addition) -> bool {
        self.additions.contains(&addition)
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        within("latent", Some(self.latent), 1..=512)?;
        within("width", Some(self.width), 1..=2048)?;
        within("depth", Some(self.depth), 1..=8)?;
        within("branches", Some(self.branches), 1..=16)?;
        within("patterns", Some(self.patterns), 1..=64)?;
        within("beta", Some(self.beta), 0.0..=1e3)?;
        within("lambda", Some(self.lambda), 0.0..=1e3)?;
        within("gamma", Some(self.gamma), 0.0..=1e3)
    }
}
