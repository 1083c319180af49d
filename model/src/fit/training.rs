//! The pooled side of training: the schedule, early stopping and the search over settings.

use serde::{Deserialize, Serialize};

use super::held_out_loss::WORST_LOSS;
use super::round::{Round, Total};
use super::{Fit, Stage, Task};
use crate::data::Layout;
use crate::error::Error;
use crate::impute::{Holdout, MAX_WEIGHTS};
use crate::math::packed;
use crate::network::Network;
use crate::settings::Hyperparameters;
use crate::sums::Sum;

/// The weights of all refits together must fit in a message.
const MOST_REFITTED_WEIGHTS: usize = 40_000_000;
/// After this many rounds without a better loss, training cools down for as many more and stops.
const PATIENCE: u32 = 12;
/// With momentum the loss wanders while the rate is high, so patience is at least one in so many of the planned rounds.
const ROUNDS_PER_PATIENCE: u32 = 3;
/// The least weight of the newest round in the running average.
const SMOOTHING: f32 = 0.15;
/// Early on it is larger: the average forgets its start as the round's number to this power.
const EARLY_SMOOTHING: f32 = 3.0;
const WARM_UP_ROUNDS: f32 = 3.0;
/// The cosine takes the rate no lower than this part of its highest.
const LEAST_RATE: f32 = 0.02;
/// A [record](Training::record) that any loss beats.
const NO_RECORD: (f64, u32) = (f64::MAX, 0);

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
            record: NO_RECORD,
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
        let patience = if round.momentum.is_none() {
            PATIENCE
        } else {
            PATIENCE.max(training.planned / ROUNDS_PER_PATIENCE)
        };
        if self.settings.training.rounds.is_none() && training.record.1 >= patience {
            training.last = training.last.min(round.number + PATIENCE);
        }
    }

    /// Trains with the next hyperparameters, or else goes on with the best network.
    fn try_next(&mut self, mut training: Box<Training>) -> Stage {
        if let Some(hyper) = training.untried.pop() {
            (training.round, training.record, training.last) =
                (self.first_round(hyper), NO_RECORD, training.planned);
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
            (training.record, training.best.loss) = (NO_RECORD, f64::MAX);
        }
    }
}
