//! The pooled side of training: averaging, the schedule, early stopping and the search over settings.

use serde::{Deserialize, Serialize};

use super::local_training::{Anchor, Round, SECOND_MOMENT_SCALE};
use super::{Fit, Stage, Task};
use crate::adam::Adam;
use crate::design::Design;
use crate::error::Error;
use crate::layout::Layout;
use crate::model::MAX_WEIGHTS;
use crate::network::Network;
use crate::random::Seed;
use crate::settings::{Addition, Averaging, ModelSettings};
use crate::sums::Reader;
use crate::weights::packed;

const DEFAULT_STEPS: u32 = 20;
const DEFAULT_ROUNDS: u32 = 120;
const DEFAULT_RATE: f32 = 0.005;
const DEFAULT_PROXIMAL: f32 = 0.1;
/// The weights of all refits together must fit in a message.
const MOST_REFITTED_WEIGHTS: usize = 40_000_000;
/// Weight decay is this over the number of rows: the fewer there are, the more it matters.
const DECAY_ROWS: f64 = 300.0;
/// After this many rounds without a better loss, training cools down for as many more and stops.
const PATIENCE: u32 = 12;
/// The least weight of the newest round in the running average.
const SMOOTHING: f32 = 0.15;
const WARM_UP_ROUNDS: f32 = 3.0;

/// The model with the lowest held-out loss so far.
#[derive(Clone, Serialize, Deserialize)]
struct Best {
    loss: f64,
    /// Counted over all designs.
    round: u32,
    design: Design,
    #[serde(with = "packed")]
    weights: Vec<f32>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Training {
    /// The designs still to be tried, last first.
    untried: Vec<Design>,
    /// The most rounds that one design gets.
    planned: u32,
    /// The rounds that the current design gets, which are fewer once it has stopped improving.
    last: u32,
    round: Round,
    /// The current design's lowest loss, and the rounds since.
    record: (f64, u32),
    best: Best,
}

/// The given design, and with `search` its neighbours in every setting that the plan leaves open.
fn designs(given: &ModelSettings, features: usize, search: bool) -> Vec<Design> {
    let base = Design::new(given, features);
    let neighbours = [
        (given.latent.is_none(), Design { latent: base.latent.div_ceil(2), ..base.clone() }),
        (given.depth.is_none(), Design { depth: base.depth + 1, ..base.clone() }),
        (given.branches.is_none(), Design { branches: base.branches * 2, ..base.clone() }),
        (
            given.beta.is_none(),
            Design { beta: base.beta * if base.has(Addition::Hiding) { 10.0 } else { 0.3 }, ..base.clone() },
        ),
        (
            given.lambda.is_none() && base.kind.models_missingness(),
            Design { lambda: base.lambda * 0.1, ..base.clone() },
        ),
        (given.gamma.is_none() && base.kind.has_tree(), Design { gamma: base.gamma * 5.0, ..base.clone() }),
    ];
    let open = neighbours.into_iter().filter(|(is_open, _)| search && *is_open).map(|(_, design)| design);
    open.rev().chain([base]).collect()
}

impl Training {
    pub(super) fn start(fit: &mut Fit) -> Result<Stage, Error> {
        let layout = Layout::new(&fit.draft.schema);
        if layout.inputs == 0 {
            return Err(Error::Unusable("no column holds two different values, so there is nothing to learn; check how the file is read with `site-agent check`".into()));
        }
        fit.check_regressions()?;
        let most = MAX_WEIGHTS.min(MOST_REFITTED_WEIGHTS / fit.settings.refits().max(1) as usize);
        let mut untried = designs(&fit.settings.model, layout.inputs, fit.settings.training.search);
        untried.retain(|design| {
            design.check().is_ok() && Network::new(&fit.draft.schema, design).layers.len() <= most
        });
        let Some(design) = untried.pop() else {
            return Err(Error::Unusable(format!(
                "the network would have more than {most} weights; lower `width`, `branches` or `refits`, or skip some columns"
            )));
        };
        fit.draft.network_weights = vec![1.0; layout.fields.len()];
        fit.draft.widenings = vec![1.0; layout.continuous];
        let round = fit.first_round(design.clone());
        let planned = fit.settings.training.rounds.unwrap_or(DEFAULT_ROUNDS);
        let best = Best { loss: f64::MAX, round: 0, design, weights: fit.draft.weights.clone() };
        Ok(Stage::Training(Box::new(Self {
            untried,
            planned,
            last: planned,
            round,
            record: (f64::MAX, 0),
            best,
        })))
    }

    /// The last round is followed by a question for the loss alone.
    fn is_closing(&self) -> bool {
        self.round.number >= self.last
    }

    pub(super) fn task(&self) -> Task {
        if self.is_closing() {
            return Task::Loss;
        }
        let done = self.round.number as f32;
        let cosine = 0.5 + 0.5 * (std::f32::consts::PI * done / self.planned as f32).cos();
        let cooling = if self.last < self.planned {
            (self.last - self.round.number) as f32 / PATIENCE as f32
        } else {
            1.0
        };
        let rate =
            self.round.rate * cosine.max(0.02) * cooling.powi(2) * ((done + 1.0) / WARM_UP_ROUNDS).min(1.0);
        Task::Train(Round { rate, ..self.round.clone() })
    }

    pub(super) fn answer_len(&self) -> usize {
        if self.is_closing() { 1 } else { self.round.answer_len() }
    }

    pub(super) fn rounds_left(&self) -> u32 {
        self.planned * self.untried.len() as u32 + self.last - self.round.number
    }
}

impl Round {
    /// Federated averaging: the sums are changes, already weighted by rows.
    pub(super) fn average(&mut self, mut sums: Reader, draft: &[f32]) {
        let count = self.optimiser.weights.len();
        let before = self.corrects_drift.then(|| (draft.to_vec(), self.branch_use.clone()));
        let changes = sums.take(self.branch_use.len());
        self.branch_use
            .iter_mut()
            .zip(changes)
            .for_each(|(used, &change)| *used = (*used + change as f32).max(0.0));
        let Adam { weights, first, second } = &mut self.optimiser;
        for (values, scale) in [(weights, 1.0), (first, 1.0), (&mut *second, SECOND_MOMENT_SCALE.recip())] {
            let changes = sums.take(values.len());
            values.iter_mut().zip(changes).for_each(|(value, &change)| *value += scale * change as f32);
        }
        second.iter_mut().for_each(|moment| *moment = moment.max(0.0));
        let mut gradient = self.anchor.take().map_or_else(|| vec![0.0; count], |anchor| anchor.gradient);
        self.anchor = before.map(|(weights, branch_use)| {
            gradient.iter_mut().zip(sums.take(count)).for_each(|(slope, &change)| *slope += change as f32);
            Anchor { weights, branch_use, gradient }
        });
        self.number += 1;
    }
}

impl Fit {
    /// Makes `design` the draft's, with fresh weights.
    fn first_round(&mut self, design: Design) -> Round {
        let weights = Network::new(&self.draft.schema, &design)
            .layers
            .initial(&mut Seed(self.settings.seed).named("weights").stream());
        (self.draft.design, self.draft.weights) = (design, weights.clone());
        self.round_from(weights)
    }

    /// The round that begins to train the draft's design from `weights`.
    pub(super) fn round_from(&self, weights: Vec<f32>) -> Round {
        let (given, design) = (&self.settings.training, &self.draft.design);
        let corrected = given.averaging == Averaging::Corrected;
        Round {
            number: 0,
            steps: given.local_steps.unwrap_or(DEFAULT_STEPS),
            batch: given.batch.unwrap_or((self.evaluation.rows as usize / 100).clamp(256, 1024) / 256 * 256),
            rate: given.learning_rate.unwrap_or(DEFAULT_RATE),
            weight_decay: (DECAY_ROWS / self.evaluation.rows as f64).min(1.0) as f32,
            proximal: if given.averaging == Averaging::Fedprox {
                given.proximal.unwrap_or(DEFAULT_PROXIMAL)
            } else {
                0.0
            },
            engine: given.engine,
            optimiser: if corrected { Adam::new(weights) } else { Adam { weights, ..Adam::default() } },
            branch_use: vec![1.0 / design.branches as f32; design.depth * design.branches],
            corrects_drift: corrected && self.sites > 1,
            anchor: None,
        }
    }

    pub(super) fn absorb_round(&mut self, mut training: Box<Training>, sums: &[f64]) -> Stage {
        let mut sums = Reader(sums);
        let loss = sums.one();
        self.evaluation.losses.push(loss);
        training.record =
            if loss < training.record.0 { (loss, 0) } else { (training.record.0, training.record.1 + 1) };
        if loss < training.best.loss {
            training.best = Best {
                loss,
                round: self.evaluation.rounds,
                design: self.draft.design.clone(),
                weights: self.draft.weights.clone(),
            };
        }

        if !training.is_closing() {
            if sums.one() < 0.5 && loss < super::held_out_loss::WORST_LOSS / 2.0 {
                training.round.average(sums, &self.draft.weights);
                self.evaluation.rounds += 1;
                let fresh = if self.draft.design.smooths() {
                    (3.0 / (2.0 + training.round.number as f32)).max(SMOOTHING)
                } else {
                    1.0
                };
                self.draft
                    .weights
                    .iter_mut()
                    .zip(&training.round.optimiser.weights)
                    .for_each(|(mean, weight)| *mean += fresh * (weight - *mean));
                if self.settings.training.rounds.is_none() && training.record.1 >= PATIENCE {
                    training.last = training.last.min(training.round.number + PATIENCE);
                }
                return Stage::Training(training);
            }
            self.evaluation.warnings.push(format!(
                "Training diverged in round {}, so the network of round {} was kept. Lower `learning_rate` or `local_steps` under [training].",
                self.evaluation.rounds + 1,
                training.best.round
            ));
        }
        if let Some(design) = training.untried.pop() {
            (training.round, training.record, training.last) =
                (self.first_round(design), (f64::MAX, 0), training.planned);
            return Stage::Training(training);
        }
        let Best { round, design, weights, .. } = training.best;
        (self.evaluation.best_round, self.draft.design, self.draft.weights) = (round, design, weights);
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
