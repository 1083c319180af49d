//! The choices that a plan makes by name.

use serde::{Deserialize, Serialize};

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
    /// The importance-weighted autoencoder for MAR data (Mattei and Frellsen, 2019).
    Miwae,
    /// MIWAE with a self-masking model of missingness, for MNAR data (Ipsen, Mattei and Frellsen, 2021).
    NotMiwae,
    /// The pattern-set mixture, variant (b) (Ghalebikesabi, Cornish, Kelly and Holmes, 2021).
    Psmvae,
}

impl ModelKind {
    pub(crate) fn has_tree(self) -> bool {
        matches!(self, Self::Htree | Self::HtreePaper)
    }

    /// Whether the model has branches. The pattern sets of `psmvae` count as such.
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
    /// Stack the network with a Gaussian mixture, which also gives the subgroups.
    Mixture,
    /// Correct surrogates by regression calibration.
    Calibration,
    /// A deeper network that sees and predicts each continuous column by bins. It builds on hiding and
    /// shortcuts.
    Shapes,
    /// Show the network the best linear imputation of each missing number. It builds on shapes.
    Filling,
    /// Adapt the model to each site's own rows, at that site.
    Adaptation,
    /// A sparse linear path from the cells straight to the categories. It builds on shapes.
    Direct,
}

/// How the sites' updates are combined.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Averaging {
    /// [`Self::Momentum`] for a network with [`Addition::Shapes`], and otherwise [`Self::Corrected`].
    #[default]
    Auto,
    /// Weights and a summary of the optimiser's state are averaged, and the average moves with momentum.
    Momentum,
    /// Weights and optimiser state are averaged, and each site's drift is corrected.
    Corrected,
    /// Weights alone are averaged.
    Fedavg,
    /// Weights alone are averaged, and local steps are drawn back to the pooled weights (Li et al., 2020).
    Fedprox,
}
