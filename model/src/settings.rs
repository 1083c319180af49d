//! The `[model]` and `[training]` sections of a plan.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::analysis::Regression;
use crate::design::Design;
use crate::error::Error;
use crate::refit::MAX_REFITS;

const DEFAULT_REFITS: u32 = 20;
pub(crate) const HELD_OUT: RangeInclusive<f64> = 0.01..=0.5;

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
    /// The importance-weighted autoencoder for data missing at random (Mattei and Frellsen, 2019).
    Miwae,
    /// The same with a self-masking model of missingness (Ipsen, Mattei and Frellsen, 2021).
    NotMiwae,
    /// The pattern-set mixture, variant (b) (Ghalebikesabi, Cornish, Kelly and Holmes, 2021).
    Psmvae,
}

impl ModelKind {
    pub(crate) fn has_tree(self) -> bool {
        matches!(self, Self::Htree | Self::HtreePaper)
    }

    /// Pattern sets count as branches.
    pub(crate) fn has_branches(self) -> bool {
        self.has_tree() || self == Self::Psmvae
    }

    pub(crate) fn models_missingness(self) -> bool {
        self != Self::Miwae
    }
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
    /// Hand out a running average of the rounds' weights, as the other kinds always do.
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
    /// The same, with local steps drawn back to the pooled weights (Li et al., 2020).
    Fedprox,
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
    /// Draws of the latent in the importance-weighted bound; 1 is the plain ELBO. Not for `htree`.
    pub bound_draws: Option<usize>,
    /// Draws of the latent that are importance-weighted into a guess; 0 decodes its mean. Not for `htree`.
    pub guess_draws: Option<usize>,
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
    /// FedProx's μ.
    pub proximal: Option<f32>,
    /// The share of rows to hold out. With it, scaling too comes from the other rows alone.
    pub held_out: Option<f64>,
    /// Try several sizes and loss weights, and keep the best on held-out rows.
    pub search: bool,
    /// How many times to refit on a bootstrap sample, for multiple imputation. Without it, 20 if there
    /// are regressions and otherwise none.
    pub refits: Option<u32>,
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
    /// The plan's `[[regression]]` sections.
    #[serde(default)]
    pub regressions: Vec<Regression>,
}

pub(crate) fn within<T: PartialOrd + std::fmt::Display>(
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
    pub(crate) fn refits(&self) -> u32 {
        self.training.refits.unwrap_or(if self.regressions.is_empty() { 0 } else { DEFAULT_REFITS })
    }

    /// Checks that every given value is in range.
    pub fn check(&self) -> Result<(), Error> {
        let training = &self.training;
        within("rounds", training.rounds, 1..=1_000_000)?;
        within("local_steps", training.local_steps, 0..=100_000)?;
        within("batch", training.batch, 1..=65_536)?;
        within("learning_rate", training.learning_rate, 1e-9..=1e3)?;
        within("refits", training.refits, if self.regressions.is_empty() { 0 } else { 2 }..=MAX_REFITS)?;
        within("proximal", training.proximal, 0.0..=1e3)?;
        within("held_out", training.held_out, HELD_OUT)?;
        let ModelSettings { kind, bound_draws, guess_draws, depth, branches, lambda, gamma, .. } = self.model;
        let idle = [
            (
                "proximal",
                training.proximal.is_some() && training.averaging != Averaging::Fedprox,
                "`averaging`",
            ),
            ("bound_draws", bound_draws.is_some() && kind == ModelKind::Htree, "`kind`"),
            ("guess_draws", guess_draws.is_some() && kind == ModelKind::Htree, "`kind`"),
            ("without", !self.model.without.is_empty() && kind != ModelKind::Htree, "`kind`"),
            ("depth", depth.is_some() && !kind.has_tree(), "`kind`"),
            ("gamma", gamma.is_some() && !kind.has_tree(), "`kind`"),
            ("branches", branches.is_some() && !kind.has_branches(), "`kind`"),
            ("lambda", lambda.is_some() && !kind.models_missingness(), "`kind`"),
        ];
        if let Some((key, _, other)) = idle.into_iter().find(|&(_, is_idle, _)| is_idle) {
            return Err(Error::Unusable(format!(
                "`{key}` does nothing with this {other}; remove it, or change that"
            )));
        }
        Design::new(&self.model, 1).check()
    }
}
