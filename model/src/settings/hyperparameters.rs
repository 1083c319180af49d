//! A network's sizes and loss weights, and each kind's defaults for what a plan leaves open.

use serde::{Deserialize, Serialize};

use super::kinds::{Addition, ModelKind};
use super::range::within;
use super::sections::ModelSettings;
use super::size::SizeDefaults;
use crate::error::Error;

/// With [`Addition::Shapes`], all continuous columns together get about this many bins.
const TOTAL_BINS: usize = 400;
/// A table with this many continuous columns gets no bins.
const TOO_WIDE_FOR_BINS: usize = 560;
/// The fewest and the most bins that one column gets.
const BINS_PER_COLUMN: [usize; 2] = [4, 16];
/// The default rounds and width without [`Addition::Shapes`]. [`SizeDefaults`] has the defaults with it.
const ROUNDS: u32 = 120;
const WIDTH: usize = 64;
/// The width of `htree` without shapes, on a table of up to [`FEW_FEATURES`] input features.
const NARROW_WIDTH: usize = 48;
const FEW_FEATURES: usize = 100;
/// With hiding the latent need be no bottleneck: it is about as wide as the input, within these sizes.
const WIDE_LATENTS: [usize; 2] = [16, 32];
/// With shapes the latent is as wide as the network, up to this size.
const MAX_SHAPED_LATENT: usize = 128;
const DEPTH: usize = 2;
const PATTERNS: usize = 4;
const GAMMA: f32 = 0.05;
/// The factors by which a search moves the loss weights. β moves up where hiding has made it small.
const SEARCH_BETA_UP: f32 = 10.0;
const SEARCH_BETA_DOWN: f32 = 0.3;
const SEARCH_LAMBDA: f32 = 0.1;
const SEARCH_GAMMA: f32 = 5.0;

/// The defaults that differ between kinds. docs/paper.md says how those of the paper's four were chosen.
struct KindDefaults {
    /// The latent has half as many dimensions as the input has features, up to this many. `None` stands for a
    /// latent within [`WIDE_LATENTS`].
    max_latent: Option<usize>,
    branches: usize,
    beta: f32,
    lambda: f32,
    bound_draws: usize,
    guess_draws: usize,
}

impl KindDefaults {
    fn of(kind: ModelKind, additions: &[Addition], rows: u64) -> Self {
        let tree =
            Self { max_latent: None, branches: 2, beta: 1.0, lambda: 0.1, bound_draws: 1, guess_draws: 1 };
        let baseline = Self { branches: 1, lambda: 1.0, bound_draws: 5, ..tree };
        match kind {
            ModelKind::Htree if additions.contains(&Addition::Shapes) => {
                Self { beta: SizeDefaults::of(rows).beta, ..tree }
            }
            ModelKind::Htree if additions.contains(&Addition::Hiding) => Self { beta: 0.003, ..tree },
            ModelKind::Htree => Self { max_latent: Some(16), ..tree },
            ModelKind::HtreePaper => Self { max_latent: Some(8), branches: 4, beta: 0.3, ..tree },
            ModelKind::Miwae | ModelKind::NotMiwae => {
                Self { max_latent: Some(4), guess_draws: 100, ..baseline }
            }
            ModelKind::Psmvae => Self { max_latent: Some(8), branches: 3, guess_draws: 32, ..baseline },
        }
    }
}

/// A model's settings, with a value for all that the plan leaves open.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Hyperparameters {
    pub(crate) kind: ModelKind,
    pub(crate) latent: usize,
    pub(crate) width: usize,
    /// The number of decision points. It is one for the kinds without a tree.
    pub(crate) depth: usize,
    /// The branches at each decision point, or the pattern sets of `psmvae`. It is one for the other kinds.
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

/// How many bins each continuous column gets if there are this many, or `None` if the table is too wide for
/// any.
pub(crate) fn bins_for(continuous_columns: usize) -> Option<usize> {
    let [fewest, most] = BINS_PER_COLUMN;
    (continuous_columns < TOO_WIDE_FOR_BINS)
        .then(|| (TOTAL_BINS / continuous_columns.max(1)).clamp(fewest, most))
}

fn one() -> usize {
    1
}

impl Hyperparameters {
    /// Fills in the defaults for a table of this many `rows`, whose encoded input has this many `features`.
    pub(crate) fn new(given: &ModelSettings, features: usize, rows: u64) -> Self {
        use Addition::*;
        let (kind, is_htree) = (given.kind, given.kind == ModelKind::Htree);
        let mut additions = vec![
            Hiding,
            Shortcuts,
            Warping,
            Smoothing,
            Mixture,
            Calibration,
            Shapes,
            Filling,
            Adaptation,
            Direct,
        ];
        additions.retain(|addition| is_htree && !given.without.contains(addition));
        if !(additions.contains(&Hiding) && additions.contains(&Shortcuts)) {
            additions.retain(|&addition| addition != Shapes);
        }
        if !additions.contains(&Shapes) {
            additions.retain(|addition| ![Filling, Direct].contains(addition));
        }
        let defaults = KindDefaults::of(kind, &additions, rows);
        let has_shapes = additions.contains(&Shapes);
        let width = given.width.unwrap_or(match has_shapes {
            true => SizeDefaults::of(rows).width,
            false if is_htree && features <= FEW_FEATURES => NARROW_WIDTH,
            false => WIDTH,
        });
        let [narrowest, widest] = WIDE_LATENTS;
        let latent = given.latent.unwrap_or(match defaults.max_latent {
            _ if has_shapes => width.min(MAX_SHAPED_LATENT),
            Some(most) => (features / 2).clamp(1, most),
            None => features.next_multiple_of(narrowest).clamp(narrowest, widest),
        });
        Self {
            kind,
            latent,
            width,
            depth: if kind.has_tree() { given.depth.unwrap_or(DEPTH) } else { 1 },
            branches: given.branches.filter(|_| kind.has_branches()).unwrap_or(defaults.branches),
            patterns: PATTERNS,
            beta: given.beta.unwrap_or(defaults.beta),
            lambda: given.lambda.unwrap_or(defaults.lambda),
            gamma: given.gamma.unwrap_or(GAMMA),
            bound_draws: given.bound_draws.unwrap_or(defaults.bound_draws),
            guess_draws: given.guess_draws.unwrap_or(defaults.guess_draws),
            additions,
        }
    }

    /// The `given` settings, with every value that this kind of model has filled in.
    pub(crate) fn as_settings(&self, given: ModelSettings) -> ModelSettings {
        let (kind, is_weighted) = (self.kind, self.kind != ModelKind::Htree);
        ModelSettings {
            latent: Some(self.latent),
            width: Some(self.width),
            beta: Some(self.beta),
            depth: kind.has_tree().then_some(self.depth),
            gamma: kind.has_tree().then_some(self.gamma),
            branches: kind.has_branches().then_some(self.branches),
            lambda: kind.models_missingness().then_some(self.lambda),
            bound_draws: is_weighted.then_some(self.bound_draws),
            guess_draws: is_weighted.then_some(self.guess_draws),
            ..given
        }
    }

    /// The candidates of a search: for each setting that the plan leaves open, these values with that one
    /// moved.
    pub(crate) fn neighbours(&self, given: &ModelSettings) -> Vec<Self> {
        let beta = self.beta * if self.has(Addition::Hiding) { SEARCH_BETA_UP } else { SEARCH_BETA_DOWN };
        let current = || self.clone();
        let neighbours = [
            (given.latent.is_none(), Self { latent: self.latent.div_ceil(2), ..current() }),
            (given.depth.is_none(), Self { depth: self.depth + 1, ..current() }),
            (given.branches.is_none(), Self { branches: self.branches * 2, ..current() }),
            (given.beta.is_none(), Self { beta, ..current() }),
            (
                given.lambda.is_none() && self.kind.models_missingness(),
                Self { lambda: self.lambda * SEARCH_LAMBDA, ..current() },
            ),
            (
                given.gamma.is_none() && self.kind.has_tree(),
                Self { gamma: self.gamma * SEARCH_GAMMA, ..current() },
            ),
        ];
        neighbours.into_iter().filter_map(|(is_open, neighbour)| is_open.then_some(neighbour)).collect()
    }

    /// The most rounds of training, unless the plan says otherwise.
    pub(crate) fn rounds(&self, rows: u64) -> u32 {
        if self.has(Addition::Shapes) { SizeDefaults::of(rows).rounds } else { ROUNDS }
    }

    pub(crate) fn has(&self, addition: Addition) -> bool {
        self.additions.contains(&addition)
    }

    /// Whether the network predicts surrogates too. In the paper it does not: a surrogate's place in the
    /// output belongs to its gold column.
    pub(crate) fn predicts_surrogates(&self) -> bool {
        !self.additions.is_empty()
    }

    /// Whether the weights that are handed out are a running average.
    pub(crate) fn smooths(&self) -> bool {
        self.kind != ModelKind::Htree || self.has(Addition::Smoothing)
    }

    /// The number of draws of the latent behind an imputation. Zero means that its mean is decoded.
    pub(crate) fn draws_per_imputation(&self) -> usize {
        if self.kind == ModelKind::Htree { 0 } else { self.guess_draws }
    }

    /// How many times a row is encoded: once for each pattern set.
    pub(crate) fn pattern_sets(&self) -> usize {
        if self.kind == ModelKind::Psmvae { self.branches } else { 1 }
    }

    /// Checks that every value is in range.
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
