//! What a network is trained with: the plan's choices, and the defaults for a study of this size.

use super::Fit;
use super::momentum::Momentum;
use super::round::Round;
use crate::data::Layout;
use crate::engine::Adam;
use crate::math::random::Seed;
use crate::network::Network;
use crate::settings::{Addition, Averaging, Hyperparameters, Size};

const DEFAULT_STEPS: u32 = 20;
const DEFAULT_RATE: f32 = 0.005;
/// Momentum lengthens every step. A network wider than this needs shorter ones still, by the root of the ratio.
const USUAL_WIDTH: usize = 64;
const RATE_WITH_MOMENTUM: f32 = 0.004;
const DEFAULT_PROXIMAL: f32 = 0.1;
/// Weight decay is this over the number of rows: the fewer there are, the more it matters.
const DECAY_ROWS: f64 = 300.0;
/// With shapes it is this times the square of the table's noise, which is what a network would learn by heart.
const DECAY_ROWS_OF_NOISE: f64 = 1800.0;
/// A step takes about one row in so many, in one to `MOST_BATCH_UNITS` whole units.
const ROWS_PER_BATCH_ROW: usize = 100;
const BATCH_UNIT: usize = 256;
const MOST_BATCH_UNITS: usize = 4;

impl Fit {
    pub(super) fn weight_decay(&self) -> f32 {
        let noise = self.draft.fill.noise(&Layout::new(&self.draft.schema));
        let has_shapes = self.draft.hyperparameters.has(Addition::Shapes);
        let rows = if has_shapes { DECAY_ROWS_OF_NOISE * noise * noise } else { DECAY_ROWS };
        (rows / self.evaluation.rows as f64).min(1.0) as f32
    }

    fn averaging(&self) -> Averaging {
        match self.settings.training.averaging {
            Averaging::Auto if self.draft.hyperparameters.has(Addition::Shapes) => Averaging::Momentum,
            Averaging::Auto => Averaging::Corrected,
            given => given,
        }
    }

    /// Notes in the evaluation what the draft's network is trained with.
    pub(super) fn note_settings(&mut self) {
        let Round { steps, batch, rate, .. } = self.round_from(Vec::new());
        let mut own = self.settings.clone();
        own.model = self.draft.hyperparameters.as_settings(own.model);
        let training = &mut own.training;
        (training.local_steps, training.batch, training.learning_rate) =
            (Some(steps), Some(batch), Some(rate));
        (training.averaging, training.refits) = (self.averaging(), Some(self.settings.refits()));
        self.evaluation.settings = Some(own);
    }

    /// Makes `hyper` the draft's, with fresh weights.
    pub(super) fn first_round(&mut self, hyper: Hyperparameters) -> Round {
        let weights = Network::new(&self.draft.schema, &hyper)
            .layers
            .initial(&mut Seed(self.settings.seed).named("weights").stream());
        (self.draft.hyperparameters, self.draft.weights) = (hyper, weights.clone());
        self.note_settings();
        self.round_from(weights)
    }

    /// The round that begins to train the draft's network from `weights`.
    pub(super) fn round_from(&self, weights: Vec<f32>) -> Round {
        let (given, hyper) = (&self.settings.training, &self.draft.hyperparameters);
        let averaging = self.averaging();
        let (corrected, has_momentum) = (averaging == Averaging::Corrected, averaging == Averaging::Momentum);
        let factors = || Network::new(&self.draft.schema, hyper).layers.factor_count();
        let units = self.evaluation.rows as usize / ROWS_PER_BATCH_ROW / BATCH_UNIT;
        Round {
            number: 0,
            steps: given.local_steps.unwrap_or(DEFAULT_STEPS),
            batch: given.batch.unwrap_or(units.clamp(1, MOST_BATCH_UNITS) * BATCH_UNIT),
            rate: given.learning_rate.unwrap_or(if has_momentum {
                RATE_WITH_MOMENTUM * (USUAL_WIDTH as f32 / hyper.width.max(USUAL_WIDTH) as f32).sqrt()
            } else {
                DEFAULT_RATE
            }),
            weight_decay: self.weight_decay(),
            proximal: if given.averaging == Averaging::Fedprox {
                given.proximal.unwrap_or(DEFAULT_PROXIMAL)
            } else {
                0.0
            },
            optimiser: if corrected { Adam::new(weights) } else { Adam { weights, ..Adam::default() } },
            branch_use: vec![1.0 / hyper.branches as f32; hyper.depth * hyper.branches],
            corrects_drift: corrected && self.sites > 1,
            anchor: None,
            momentum: has_momentum
                .then(|| Momentum::new(self.sites, Size::of(self.evaluation.rows).momentum, factors())),
        }
    }
}
