//! Training a small network on clipped gradients of all rows, in the studies that are large enough for that to pay.

use serde::{Deserialize, Serialize};

use super::Census;
use crate::data::Rows;
use crate::impute::{Ensemble, Model, Prepared};
use crate::math::kernels::dot;
use crate::math::random::Seed;
use crate::network::{Activations, Shallow};
use crate::sums::{Noisy, mean_of_rows};

pub(super) const ROUNDS: u32 = 150;
/// The patients, over the noise of the whole training and the root of the covariates. Below this the network gained
/// under 2% on any table, and lost on some.
const STRENGTH_THAT_PAYS: f64 = 900.0;
const HIDDEN: f32 = 0.25;
/// Each layer's usual change of a weight in the first round.
const RATES: [f64; 2] = [0.035, 0.012];
const MOMENTUM: f64 = 0.8;
const SQUARES_DECAY: f64 = 0.95;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Round {
    pub(super) number: u32,
    pub(super) network: Shallow,
}

/// Adam, with one second moment for each layer, since the noise is the same in all its weights.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Descent {
    pub(super) round: Round,
    momentum: Vec<f64>,
    squares: [f64; 2],
}

pub(super) fn pays(model: &Model, census: &Census, budget: f64) -> bool {
    let strength = census.patients / census.noise_at(budget) / (model.covariates.len() as f64).sqrt();
    model.covariates.continuous() > 1 && strength >= STRENGTH_THAT_PAYS
}

pub(super) fn writer(prepared: &Prepared, round: &Round, rows: &Rows) -> impl FnMut(&[u32], &mut [f64]) {
    let (Round { number, network }, covariates) = (round, &prepared.model.covariates);
    let (mut ensemble, mut pass) = (Ensemble::new(prepared), Activations::default());
    let mut add = move |row: u32, out: &mut [f64]| {
        let mut case = prepared.case(rows.row(row));
        // Seeded by the row's own cells, because its number depends on the other patients.
        case.example.hide_at_random(HIDDEN, &mut Seed((*number).into()).of_cells(&case.row.raw).stream());
        let filled = ensemble.predict(&case).evidence.filled;
        network.show(filled, covariates.point(&case.example).map(f64::is_nan), &mut pass);
        let numbers = covariates.iter().take(covariates.continuous()).enumerate();
        let errors = Vec::from_iter(numbers.filter_map(|(place, own)| {
            let truth = Some(case.example.cells[own.field])
                .filter(|cell| case.example.hidden[own.field] && !cell.is_nan())?;
            Some((place, filled[place] + network.output(&pass, place) - f64::from(truth)))
        }));
        network.add_gradient(&pass, &errors, out);
        !errors.is_empty()
    };
    move |patient, out| mean_of_rows(patient, out, &mut add)
}

impl Descent {
    pub(super) fn new(Model { covariates, .. }: &Model, seed: u64) -> Self {
        let network = Shallow::new(
            covariates.len(),
            covariates.continuous(),
            &mut Seed(seed).named("weights").stream(),
        );
        Self { momentum: vec![0.0; network.len()], squares: [0.0; 2], round: Round { number: 0, network } }
    }

    pub(super) fn absorb(&mut self, Noisy { cells, .. }: Noisy) {
        let Round { number, network } = &mut self.round;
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
