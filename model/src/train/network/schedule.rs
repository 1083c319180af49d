//! The coordinator's side of training: the learning rate of each round, early stopping, and keeping the best network.

use serde::{Deserialize, Serialize};

use super::defaults::{first_round, settings_in_force, weight_decay};
use super::round::{Round, RoundTotal};
use super::search::candidates;
use super::validation_loss::{ValidationLoss, WORST_LOSS};
use crate::analysis::check_analyses;
use crate::error::Error;
use crate::math::packed;
use crate::math::random::Seed;
use crate::network::Network;
use crate::roles::{Draft, Holdout, Stacking};
use crate::settings::Hyperparameters;
use crate::stage::{Flow, Phase, Stage, Study};

/// After this many rounds without a better loss, training cools down for as many more and stops.
const PATIENCE: u32 = 12;
/// With momentum the loss wanders while the rate is high, so patience is at least one in so many of the planned rounds.
const ROUNDS_PER_PATIENCE: u32 = 3;
/// The draft is a running average of the rounds' weights, in which the newest round has at least this share.
const SMOOTHING: f32 = 0.15;
/// Early on that share is larger, so that the average forgets its start as the round's number to this power.
const EARLY_SMOOTHING: f32 = 3.0;
const WARM_UP_ROUNDS: f32 = 3.0;
/// The cosine schedule takes the rate no lower than this part of its highest.
const LEAST_RATE: f32 = 0.02;

/// The network with the lowest validation loss so far.
#[derive(Clone, Serialize, Deserialize)]
struct Best {
    loss: f64,
    /// The round in which it was measured, counted over all networks.
    round: u32,
    #[serde(rename = "design")]
    hyperparameters: Hyperparameters,
    #[serde(with = "packed")]
    weights: Vec<f32>,
}

/// The current network's lowest loss, and the number of rounds since.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Plateau(f64, u32);

impl Plateau {
    /// Any loss improves on this.
    const NONE: Self = Self(f64::MAX, 0);
}

/// Trains each network that is to be tried, and leaves the best in the draft.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NetworkTraining {
    /// The hyperparameters still to be tried. The next comes last.
    untried: Vec<Hyperparameters>,
    /// The most rounds that one network gets.
    #[serde(rename = "planned")]
    planned_rounds: u32,
    /// The rounds that the current network gets, which are fewer once it has stopped improving.
    #[serde(rename = "last")]
    last_round: u32,
    round: Round,
    #[serde(rename = "record")]
    plateau: Plateau,
    best: Best,
}

#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
pub(crate) enum TrainingRequest {
    Round(Round),
    /// A network's last round is followed by a request for its loss alone.
    Loss(ValidationLoss),
}

/// Gives the draft a fresh network with these `hyperparameters`, and returns its first round.
fn start_network(hyperparameters: Hyperparameters, draft: &mut Draft, study: &mut Study) -> Round {
    let layers = Network::new(&draft.parameters.schema, &hyperparameters).layers;
    let weights = layers.initial(&mut Seed(study.settings.seed).named("weights").stream());
    (draft.parameters.hyperparameters, draft.network.weights) = (hyperparameters, weights.clone());
    study.evaluation.settings = Some(settings_in_force(draft, study));
    first_round(draft, study, weights)
}

impl NetworkTraining {
    /// Fails if the columns, which are now known, leave nothing to learn or do not suit the plan.
    pub(crate) fn start(draft: &mut Draft, study: &mut Study) -> Result<Self, Error> {
        let (layout, settings, rows) = (draft.parameters.layout(), &study.settings, study.evaluation.rows);
        if layout.inputs == 0 {
            return Err(Error::Unusable("no column holds two different values, so there is nothing to learn; check how the file is read with `site-agent check`".into()));
        }
        check_analyses(&draft.parameters.schema, settings)?;
        let (hyperparameters, untried) = candidates(&draft.parameters.schema, &layout, study)?;
        let planned_rounds = settings.training.rounds.unwrap_or(hyperparameters.rounds(rows));
        draft.origin.holdout = Holdout { seed: settings.seed, rows, share: settings.training.held_out };
        draft.parameters.stacking = Stacking::uniform(&layout, 1.0);
        let round = start_network(hyperparameters.clone(), draft, study);
        let best = Best { loss: f64::MAX, round: 0, hyperparameters, weights: draft.network.weights.clone() };
        Ok(Self { untried, planned_rounds, last_round: planned_rounds, round, plateau: Plateau::NONE, best })
    }

    /// Takes note of the draft's new linear fill, which tells how noisy the table is.
    pub(in crate::train) fn heed_fill(&mut self, draft: &Draft, study: &Study) {
        self.round.weight_decay = weight_decay(draft, study);
    }

    fn has_rounds_left(&self) -> bool {
        self.round.number < self.last_round
    }

    /// The current round's learning rate: a warm-up, a cosine decay, and a quicker cooling after an early stop.
    fn rate(&self) -> f32 {
        let done = self.round.number as f32;
        let cosine = 0.5 + 0.5 * (std::f32::consts::PI * done / self.planned_rounds as f32).cos();
        let cooling = if self.last_round < self.planned_rounds {
            (self.last_round - self.round.number) as f32 / PATIENCE as f32
        } else {
            1.0
        };
        self.round.rate * cosine.max(LEAST_RATE) * cooling.powi(2) * ((done + 1.0) / WARM_UP_ROUNDS).min(1.0)
    }

    /// Takes note of the draft's validation `loss`.
    fn note_loss(&mut self, loss: f64, draft: &Draft, study: &mut Study) {
        study.evaluation.losses.push(loss);
        let Plateau(lowest, rounds_since) = self.plateau;
        // A loss of zero means that every site withheld it. The latest network is then taken for the best.
        let improves_on = |other: f64| loss < other || loss == 0.0;
        self.plateau = if improves_on(lowest) { Plateau(loss, 0) } else { Plateau(lowest, rounds_since + 1) };
        if improves_on(self.best.loss) {
            self.best = Best {
                loss,
                round: study.evaluation.rounds,
                hyperparameters: draft.parameters.hyperparameters.clone(),
                weights: draft.network.weights.clone(),
            };
        }
    }

    /// Averages the sites' changes, and decides whether to stop early.
    fn finish_round(&mut self, total: &RoundTotal, draft: &mut Draft, study: &mut Study) {
        let (rate, round) = (self.rate(), &mut self.round);
        round.average(total, &draft.network.weights, rate);
        study.evaluation.rounds += 1;
        let newest_share = match draft.parameters.hyperparameters.smooths() {
            true => (EARLY_SMOOTHING / (EARLY_SMOOTHING - 1.0 + round.number as f32)).max(SMOOTHING),
            false => 1.0,
        };
        round.smooth(&mut draft.network.weights, newest_share);
        let patience = match round.momentum {
            None => PATIENCE,
            Some(_) => PATIENCE.max(self.planned_rounds / ROUNDS_PER_PATIENCE),
        };
        if study.settings.training.rounds.is_none() && self.plateau.1 >= patience {
            self.last_round = self.last_round.min(round.number + PATIENCE);
        }
    }

    /// Goes on to the next hyperparameters, or else puts the best network in the draft.
    fn finish_network(&mut self, draft: &mut Draft, study: &mut Study) -> Flow {
        if let Some(hyperparameters) = self.untried.pop() {
            self.round = start_network(hyperparameters, draft, study);
            (self.plateau, self.last_round) = (Plateau::NONE, self.planned_rounds);
            return Flow::Again;
        }
        draft.parameters.hyperparameters = self.best.hyperparameters.clone();
        draft.network.weights = std::mem::take(&mut self.best.weights);
        study.evaluation.best_round = self.best.round;
        study.evaluation.settings = Some(settings_in_force(draft, study));
        Flow::Done
    }
}

impl Stage for NetworkTraining {
    type Model = Draft;
    type Request = TrainingRequest;

    fn phase(&self) -> Phase {
        Phase::Training
    }

    /// Sites may come and go. A round that is asked again among other sites uses other random numbers, so the two totals do
    /// not differ by one site's answer.
    fn roster_scope(&self) -> Option<Phase> {
        None
    }

    fn request(&self, _: &Draft, _: &Study) -> TrainingRequest {
        match self.has_rounds_left() {
            true => TrainingRequest::Round(self.round.for_sites(self.rate())),
            false => TrainingRequest::Loss(ValidationLoss),
        }
    }

    fn answer_len(&self, _: &Draft, _: &Study) -> usize {
        if self.has_rounds_left() { self.round.answer_len() } else { 1 }
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        if !self.has_rounds_left() {
            self.note_loss(total[0], draft, study);
            return Ok(self.finish_network(draft, study));
        }
        let total = self.round.read(total);
        if self.round.is_measured() {
            self.note_loss(*total.update.loss, draft, study);
        } else {
            let losses = &mut study.evaluation.losses;
            losses.push(losses.last().copied().unwrap_or(0.0));
            self.plateau.1 += 1;
        }
        if !total.update.diverged.is_raised() && *total.update.loss < WORST_LOSS / 2.0 {
            self.finish_round(&total, draft, study);
            return Ok(Flow::Again);
        }
        study.evaluation.warnings.push(format!(
            "Training diverged in round {}, so the network of round {} was kept. Lower `learning_rate` or `local_steps` under [training].",
            study.evaluation.rounds + 1,
            self.best.round
        ));
        Ok(self.finish_network(draft, study))
    }

    /// Other sites' losses cannot be compared with the earlier ones, so early stopping starts afresh.
    fn roster_changed(&mut self) {
        (self.plateau, self.best.loss) = (Plateau::NONE, f64::MAX);
    }

    fn most_rounds(&self, study: &Study) -> u32 {
        let of_untried = self.planned_rounds * self.untried.len() as u32;
        study.evaluation.rounds + of_untried + self.last_round - self.round.number
    }
}
