//! A network's sizes and loss weights, and each kind's defaults for what a plan leaves open.

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::settings::{Addition, ModelKind, ModelSettings, within};

/// The settings with nothing left open.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Design {
    pub(crate) kind: ModelKind,
    pub(crate) latent: usize,
    pub(crate) width: usize,
    /// One for the kinds without a tree.
    pub(crate) depth: usize,
    /// For `psmvae` its pattern sets, and one for the other kinds without a tree.
    pub(crate) branches: usize,
    /// The size of the root gate's output, K.
    pub(crate) patterns: usize,
    pub(crate) beta: f32,
    pub(crate) lambda: f32,
    pub(crate) gamma: f32,
    #[serde(default = "one")]
    pub(crate) bound_draws: usize,
    #[serde(default = "one")]
    pub(crate) guess_draws: usize,
    pub(crate) additions: Vec<Addition>,
}

fn one() -> usize {
    1
}

impl Design {
    /// `features` is the width of the encoded input. docs/paper.md says how the defaults of the
    /// paper's four kinds were chosen.
    pub(crate) fn new(given: &ModelSettings, features: usize) -> Self {
        use Addition::*;
        use ModelKind::*;
        let kind = given.kind;
        let mut additions = if kind == Htree {
            vec![Hiding, Shortcuts, Warping, Smoothing, Mixture, Calibration]
        } else {
            Vec::new()
        };
        additions.retain(|addition| !given.without.contains(addition));
        let (most_latent, beta) = match kind {
            Htree if additions.contains(&Hiding) => (None, 0.003),
            Htree => (Some(16), 1.0),
            HtreePaper => (Some(8), 0.3),
            Miwae | NotMiwae => (Some(4), 1.0),
            Psmvae => (Some(8), 1.0),
        };
        let latent = most_latent
            .map_or(features.next_multiple_of(16).clamp(16, 32), |most| (features / 2).clamp(1, most));
        let has_tree = kind.has_tree();
        Self {
            kind,
            latent: given.latent.unwrap_or(latent),
            width: given.width.unwrap_or(if kind == Htree && features <= 100 { 48 } else { 64 }),
            depth: if has_tree { given.depth.unwrap_or(2) } else { 1 },
            branches: match kind {
                Htree => given.branches.unwrap_or(2),
                HtreePaper => given.branches.unwrap_or(4),
                Psmvae => given.branches.unwrap_or(3),
                Miwae | NotMiwae => 1,
            },
            patterns: 4,
            beta: given.beta.unwrap_or(beta),
            lambda: given.lambda.unwrap_or(if has_tree { 0.1 } else { 1.0 }),
            gamma: given.gamma.unwrap_or(0.05),
            bound_draws: given.bound_draws.unwrap_or(if has_tree { 1 } else { 5 }),
            guess_draws: given.guess_draws.unwrap_or(match kind {
                Htree | HtreePaper => 1,
                Miwae | NotMiwae => 100,
                Psmvae => 32,
            }),
            additions,
        }
    }

    pub(crate) fn has(&self, addition: Addition) -> bool {
        self.additions.contains(&addition)
    }

    /// In the paper a surrogate is no target: its place in the output belongs to its gold.
    pub(crate) fn predicts_surrogates(&self) -> bool {
        !self.additions.is_empty()
    }

    /// Whether the weights that are handed out are a running average.
    pub(crate) fn smooths(&self) -> bool {
        self.kind != ModelKind::Htree || self.has(Addition::Smoothing)
    }

    /// The draws of the latent behind a guess; zero for its mean.
    pub(crate) fn draws_in_a_guess(&self) -> usize {
        if self.kind == ModelKind::Htree { 0 } else { self.guess_draws }
    }

    /// How many times a row is encoded: once for each pattern set.
    pub(crate) fn sets(&self) -> usize {
        if self.kind == ModelKind::Psmvae { self.branches } else { 1 }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        within("latent", Some(self.latent), 1..=512)?;
        within("width", Some(self.width), 1..=2048)?;
        within("depth", Some(self.depth), 1..=if self.kind.has_tree() { 8 } else { 1 })?;
        within("branches", Some(self.branches), 1..=if self.kind.has_branches() { 16 } else { 1 })?;
        within("patterns", Some(self.patterns), 1..=64)?;
        within("beta", Some(self.beta), 0.0..=1e3)?;
        within("lambda", Some(self.lambda), 0.0..=1e3)?;
        within("gamma", Some(self.gamma), 0.0..=1e3)?;
        within("bound_draws", Some(self.bound_draws), 1..=100)?;
        within("guess_draws", Some(self.guess_draws), 0..=2000)
    }
}
