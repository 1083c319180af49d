//! The pooled side of training: the schedule, early stopping and the search over settings.

use serde::{Deserialize, Serialize};

use super::held_out_loss::WORST_LOSS;
use super::momentum::Momentum;
use super::round::{Round, Total};
use super::{Fit, Stage, Task};
use crate::data::Layout;
use crate::engine::Adam;
use crate::error::Error;
use crate::impute::{Holdout, MAX_WEIGHTS};
use crate::math::packed;
use crate::math::random::Seed;
use crate::network::Network;
use crate::settings::{Addition, Averaging, Hyperparameters, Size};
use crate::sums::Sum;

const DEFAULT_STEPS: u32 = 20;
const DEFAULT_RATE: f32 = 0.005;
/// Momentum lengthens every step. A network wider than this needs shorter ones still, by the root of the ratio.
const USUAL_WIDTH: usize = 64;
const RATE_WITH_MOMENTUM: f32 = 0.004;
const DEFAULT_PROXIMAL: f32 = 0.1;
/// The weights of all refits together must fit in a message.
const MOST_REFITTED_WEIGHTS: usize = 40_000_000;
/// Weight decay is this over the number of rows: the fewer there are, the more it matters.
const DECAY_ROWS: f64 = 300.0;
/// With shapes it is this times the square of the table's noise, which is what a network would learn by heart.
const DECAY_ROWS_OF_NOISE: f64 = 1800.0;
/// After this many rounds without a better loss, training cools down for as many more and stops.
const PATIENCE: u32 = 12;
/// The least weight of the newest round in the running average.
const SMOOTHING: f32 = 0.15;
/// Early on it is larger: the average forgets its start as the round's number to this power.
const EARLY_SMOOTHING: f32 = 3.0;
const WARM_UP_ROUNDS: f32 = 3.0;
/// The cosine takes the rate no lower than this part of its highest.
const LEAST_RATE: f32 = 0.02;
/// A step takes about one row in so many, in one to `MOST_BATCH_UNITS` whole units.
const ROWS_PER_BATCH_ROW: usize = 100;
const BATCH_UNIT: usize = 256;
const MOST_BATCH_UNITS: usize = 4;

/// The model with the lowest held-out loss so far.
#[derive(Clone, Serialize, Deserialize)]
struct Best {
    loss: f64,
    /// Counted over all hyperparameters.
    round: u32,
    #[serde(rename = "design")]
    hyperparameters: Hyperparameters,
    #[serde(with = "packed")]
    weights: Vec<f32>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Training {
    /// The hyperparameters still to be tried, last first.
    untried: Vec<Hyperparameters>,
    /// The most rounds that one network gets.
    planned: u32,
    /// The rounds that the current network gets, which are fewer once it has stopped improving.
    last: u32,
    round: Round,
    /// The current network's lowest loss, and the rounds since.
    record: (f64, u32),
    best: Best,
}

impl Training {
    pub(super) fn start(fit: &mut Fit) -> Result<Stage, Error> {
        let layout = Layout::new(&fit.draft.schema);
        if layout.inputs == 0 {
            return Err(Error::Unusable("no column holds two different values, so there is nothing to learn; check how the file is read with `site-agent check`".into()));
        }
        fit.check_regressions()?;
        let most = MAX_WEIGHTS.min(MOST_REFITTED_WEIGHTS / fit.settings.refits().max(1) as usize);
        let first = Hyperparameters::new(&fit.settings.model, layout.inputs, fit.evaluation.rows);
        let searched =
            first.neighbours(&fit.settings.model).into_iter().filter(|_| fit.settings.training.search);
        let mut untried: Vec<_> = searched.rev().chain([first]).collect();
        untried.retain(|hyper| {
            hyper.check().is_ok() && Network::new(&fit.draft.schema, hyper).layers.len() <= most
        });
        let Some(hyper) = untried.pop() else {
            return Err(Error::Unusable(format!(
                "the network would have more than {most} weights; lower `width`, `branches` or `refits`, or skip some columns"
            )));
        };
        fit.draft.holdout = Holdout {
            seed: fit.settings.seed,
            rows: fit.evaluation.rows,
            share: fit.settings.training.held_out,
        };
        fit.draft.stacking_weights = vec![1.0; layout.fields.len()].into();
        fit.draft.interval_scales = vec![1.0; layout.continuous].into();
        let round = fit.first_round(hyper.clone());
        let planned = fit.settings.training.rounds.unwrap_or(hyper.rounds(fit.evaluation.rows));
        let best =
            Best { loss: f64::MAX, round: 0, hyperparameters: hyper, weights: fit.draft.weights.clone() };
        Ok(fit.start_filling(Box::new(Self {
            untried,
            planned,
            last: planned,
            round,
            record: (f64::MAX, 0),
            best,
        })))
    }

    /// Takes note of the draft's new fill, which tells how noisy the table is.
    pub(super) fn heed_fill(&mut self, fit: &Fit) {
        self.round.weight_decay = fit.weight_decay();
    }

    /// The last round is followed by a question for the loss alone.
    fn is_closing(&self) -> bool {
        self.round.number >= self.last
    }

    fn rate(&self) -> f32 {
        let done = self.round.number as f32;
        let cosine = 0.5 + 0.5 * (std::f32::consts::PI * done / self.planned as f32).cos();
        let cooling = if self.last < self.planned {
            (self.last - self.round.number) as f32 / PATIENCE as f32
        } else {
            1.0
        };
        self.round.rate * cosine.max(LEAST_RATE) * cooling.powi(2) * ((done + 1.0) / WARM_UP_ROUNDS).min(1.0)
    }

    pub(super) fn task(&self) -> Task {
        if self.is_closing() { Task::Loss } else { Task::Train(self.round.asked_at(self.rate())) }
    }

    pub(super) fn answer_len(&self) -> usize {
        if self.is_closing() { 1 } else { self.round.answer_len() }
    }

    pub(super) fn rounds_left(&self) -> u32 {
        self.planned * self.untried.len() as u32 + self.last - self.round.number
    }
}

impl Fit {
    fn weight_decay(&self) -> f32 {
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
    fn note_settings(&mut self) {
        let (mut own, Round { steps, batch, rate, .. }) =
            (self.settings.clone(), self.round_from(Vec::new()));
        own.model = self.draft.hyperparameters.as_settings(own.model);
        let training = &mut own.training;
        (training.local_steps, training.batch, training.learning_rate) =
            (Some(steps), Some(batch), Some(rate));
        (training.averaging, training.refits) = (self.averaging(), Some(self.settings.refits()));
        self.evaluation.settings = Some(own);
    }

    /// Makes `hyper` the draft's, with fresh weights.
    fn first_round(&mut self, hyper: Hyperparameters) -> Round {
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

    pub(super) fn absorb_round(&mut self, mut training: Box<Training>, sums: &[f64]) -> Stage {
        if training.is_closing() {
            self.note_loss(&mut training, 0.0.read(sums));
            return self.try_next(training);
        }
        let total = training.round.read(sums);
        if training.round.is_measured() {
            self.note_loss(&mut training, *total.update.loss);
        } else {
            self.evaluation.losses.push(self.evaluation.losses.last().copied().unwrap_or(0.0));
            training.record.1 += 1;
        }
        if !total.update.diverged.is_raised() && *total.update.loss < WORST_LOSS / 2.0 {
            self.advance(&mut training, &total);
            return Stage::Training(training);
        }
        self.evaluation.warnings.push(format!(
            "Training diverged in round {}, so the network of round {} was kept. Lower `learning_rate` or `local_steps` under [training].",
            self.evaluation.rounds + 1,
            training.best.round
        ));
        self.try_next(training)
    }

    /// `loss` is the draft's.
    fn note_loss(&mut self, training: &mut Training, loss: f64) {
        self.evaluation.losses.push(loss);
        let (lowest, rounds_since) = training.record;
        // Zero means that every site withheld it. The latest network is then the best guess.
        let improves_on = |other: f64| loss < other || loss == 0.0;
        training.record = if improves_on(lowest) { (loss, 0) } else { (lowest, rounds_since + 1) };
        if improves_on(training.best.loss) {
            training.best = Best {
                loss,
                round: self.evaluation.rounds,
                hyperparameters: self.draft.hyperparameters.clone(),
                weights: self.draft.weights.clone(),
            };
        }
    }

    fn advance(&mut self, training: &mut Training, total: &Total) {
        let (rate, round) = (training.rate(), &mut training.round);
        round.average(total, &self.draft.weights, rate);
        self.evaluation.rounds += 1;
        let fresh = (EARLY_SMOOTHING / (EARLY_SMOOTHING - 1.0 + round.number as f32)).max(SMOOTHING);
        round.smooth(&mut self.draft.weights, if self.draft.hyperparameters.smooths() { fresh } else { 1.0 });
        // With momentum the loss wanders while the rate is high, and falls only as it cools.
        let patience = if round.momentum.is_none() { PATIENCE } else { PATIENCE.max(training.planned / 3) };
        if self.settings.training.rounds.is_none() && training.record.1 >= patience {
            training.last = training.last.min(round.number + PATIENCE);
        }
    }

    /// Trains with the next hyperparameters, or else goes on with the best network.
    fn try_next(&mut self, mut training: Box<Training>) -> Stage {
        if let Some(hyper) = training.untried.pop() {
            (training.round, training.record, training.last) =
                (self.first_round(hyper), (f64::MAX, 0), training.planned);
            return Stage::Training(training);
        }
        let Best { round, hyperparameters, weights, .. } = training.best;
        (self.evaluation.best_round, self.draft.hyperparameters, self.draft.weights) =
            (round, hyperparameters, weights);
        self.note_settings();
        self.start_subgrouping()
    }

    /// Says that other sites will answer than did before. Their losses cannot be compared with
    /// the earlier ones, so early stopping starts afresh.
    pub fn sites_changed(&mut self) {
        if self.evaluation.rows > 0 {
            self.evaluation.warn("Some sites missed part of the study, so the model may suit them less well, and its evaluation may leave them out. The study's report says which.");
        }
        if let Stage::Training(training) = &mut self.stage {
            (training.record, training.best.loss) = ((f64::MAX, 0), f64::MAX);
        }
    }
}
