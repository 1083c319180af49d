//! Training a small network on clipped gradients of all rows, in the studies that are large enough for that to pay.

use serde::{Deserialize, Serialize};

use super::budget_shares;
use crate::data::Rows;
use crate::error::{Error, well_formed};
use crate::impute::{Case, Ensemble, RowPredictor};
use crate::math::kernels::dot;
use crate::math::random::Seed;
use crate::network::{Activations, ShallowNetwork};
use crate::roles::PrivateModel;
use crate::settings::Settings;
use crate::stage::{Budget, ClippedRequest, Flow, NoisyStage, Phase, PrivateDraft, Study};
use crate::sums::{ClippedSum, NoisyTotal, mean_of_rows};

const ROUNDS: u32 = 150;
/// A study's strength is its number of patients, over the noise of the whole training and the root of the covariates. Below this the network gained
/// under 2% on any table, and lost on some.
const STRENGTH_THAT_PAYS: f64 = 900.0;
/// The share of a row's cells that are hidden, and so predicted, in a round.
const HIDDEN: f32 = 0.25;
/// Each layer's usual change of a weight in the first round.
const RATES: [f64; 2] = [0.035, 0.012];
const MOMENTUM: f64 = 0.8;
const SQUARES_DECAY: f64 = 0.95;

/// Asks for the gradient of the network's squared errors in one round.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct GradientRequest {
    number: u32,
    network: ShallowNetwork,
}

/// Trains by Adam, with one second moment for each layer, since the noise is the same in all its weights.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Descent {
    round: GradientRequest,
    momentum: Vec<f64>,
    squares: [f64; 2],
}

/// Whether the network would gain more than its share of the budget costs the Gaussian.
pub(super) fn pays(PrivateDraft { model, budget, census }: &PrivateDraft) -> bool {
    let (covariates, noise) =
        (&model.parameters.covariates, census.noise_at(budget.share_of_model(budget_shares::NETWORK)));
    let strength = census.patients / noise / (covariates.len() as f64).sqrt();
    covariates.continuous() > 1 && strength >= STRENGTH_THAT_PAYS
}

impl ClippedRequest for GradientRequest {
    fn roster_scope(&self) -> Phase {
        Phase::Training
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn len(&self, _: &PrivateModel) -> usize {
        self.network.len()
    }

    fn clipped_sum(&self, model: &PrivateModel, rows: &Rows, cost: f64) -> Result<ClippedSum, Error> {
        let (ensemble, covariates) = (Ensemble::from(model.prepare()?), &model.parameters.covariates);
        well_formed(self.network.fits(covariates.len(), covariates.continuous()), "weights")?;
        ClippedSum::of(rows, (self.len(model), cost), || writer(&ensemble, self, rows))
    }
}

/// Writes what one patient, given by their rows, adds to the sum.
fn writer<'a>(
    ensemble: &'a Ensemble,
    GradientRequest { number, network }: &'a GradientRequest,
    rows: &'a Rows,
) -> impl FnMut(&[u32], &mut [f64]) {
    let covariates = &ensemble.parameters().covariates;
    let (mut predictor, mut pass) = (RowPredictor::new(ensemble), Activations::default());
    let mut add = move |row: u32, out: &mut [f64]| {
        let mut case = Case::whole(ensemble.layout(), rows.row(row));
        // Seeded by the row's own cells, because its number depends on the other patients.
        case.example.hide_at_random(HIDDEN, &mut Seed((*number).into()).of_cells(&case.row.raw).stream());
        let filled = predictor.predict(&case).evidence.filled;
        network.forward(filled, covariates.point(&case.example).map(f64::is_nan), &mut pass);
        let numbers = covariates.iter().take(covariates.continuous()).enumerate();
        let errors = Vec::from_iter(numbers.filter_map(|(place, covariate)| {
            let truth = Some(case.example.cells[covariate.field])
                .filter(|cell| case.example.hidden[covariate.field] && !cell.is_nan())?;
            Some((place, filled[place] + network.output(&pass, place) - f64::from(truth)))
        }));
        network.add_gradient(&pass, &errors, out);
        !errors.is_empty()
    };
    move |patient, out| mean_of_rows(patient, out, &mut add)
}

impl Descent {
    pub(crate) fn start(draft: &PrivateDraft, study: &Study) -> Self {
        let (covariates, seed) = (&draft.model.parameters.covariates, study.settings.seed);
        let network = ShallowNetwork::new(
            covariates.len(),
            covariates.continuous(),
            &mut Seed(seed).named("weights").stream(),
        );
        Self {
            momentum: vec![0.0; network.len()],
            squares: [0.0; 2],
            round: GradientRequest { number: 0, network },
        }
    }

    /// Takes one step down the pooled gradient in `cells`, at a rate that falls in a line to zero.
    fn step(&mut self, cells: &[f64]) {
        let GradientRequest { number, network } = &mut self.round;
        let (left, mut first) = (1.0 - f64::from(*number) / f64::from(ROUNDS), 0);
        *number += 1;
        for ((weights, squares), rate) in network.layers.iter_mut().zip(&mut self.squares).zip(RATES) {
            let gradient = &cells[first..][..weights.len()];
            *squares += (1.0 - SQUARES_DECAY) * (dot(gradient, gradient) / gradient.len() as f64 - *squares);
            let size = (*squares / (1.0 - SQUARES_DECAY.powf((*number).into()))).sqrt().max(f64::EPSILON);
            for ((weight, momentum), gradient) in
                weights.iter_mut().zip(&mut self.momentum[first..]).zip(gradient)
            {
                *momentum += (1.0 - MOMENTUM) * (gradient - *momentum);
                *weight -= rate * left * *momentum / size;
            }
            first += weights.len();
        }
    }
}

impl NoisyStage for Descent {
    type Request = GradientRequest;
    const PHASE: Phase = Phase::Training;
    const ROUNDS: u32 = ROUNDS;

    fn cost(&self, budget: Budget) -> f64 {
        budget.share_of_model(budget_shares::NETWORK) / f64::from(ROUNDS)
    }

    fn clipped_request(&self, _: &PrivateDraft, _: &Study) -> GradientRequest {
        self.round.clone()
    }

    fn absorb_noisy(&mut self, total: NoisyTotal, draft: &mut PrivateDraft, study: &mut Study) -> Flow {
        self.step(total.cells);
        (study.evaluation.rounds, study.evaluation.best_round) = (self.round.number, self.round.number);
        if self.round.number < ROUNDS {
            return Flow::Again;
        }
        draft.model.shallow = Some(self.round.network.clone());
        Flow::Done
    }

    fn give_up_sums(&mut self, model: &mut PrivateModel) -> Option<&'static str> {
        model.shallow = Some(self.round.network.clone());
        Some("training was cut short")
    }
}
