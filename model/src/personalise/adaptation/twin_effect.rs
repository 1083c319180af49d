//! What a row's twins make of the prediction of one field.

use rand::RngExt;

use super::outcomes::Outcomes;
use super::scores::outputs_of;
use super::twins::{Candidate, Twins};
use crate::data::Field;
use crate::evaluate::WeightPrior;
use crate::math::random::Random;

/// The variance of a field's weight about the chance that its cell is repeated. A number may be near its twin's without being equal.
const WEIGHT_SCATTER: f64 = 0.05;
/// This much of the earlier prediction always remains, so that no interval closes.
const LEAST_KEPT: f64 = 0.02;

/// The cells of a row's possible twins in one field, each with its share in the prediction.
pub(super) struct TwinEffect(Vec<(f32, f64)>);

impl TwinEffect {
    pub(super) fn new(twins: &Twins, candidates: &[Candidate], field: &Field, weight: f64) -> Self {
        let mut donors = twins.donors(candidates, field.index);
        donors.iter_mut().for_each(|(_, share)| *share *= weight * (1.0 - LEAST_KEPT));
        Self(donors)
    }

    fn kept(&self) -> f64 {
        1.0 - self.0.iter().map(|(_, share)| share).sum::<f64>()
    }

    /// Mixes the twins into the `field`'s `outputs`.
    pub(super) fn apply(&self, field: &Field, outputs: &mut [f64]) {
        let kept = self.kept();
        outputs.iter_mut().for_each(|output| *output *= kept);
        for &(cell, share) in &self.0 {
            outputs
                .iter_mut()
                .zip(outputs_of(field, cell))
                .for_each(|(output, of_twin)| *output += share * f64::from(of_twin));
        }
    }

    /// The variance of the mixture of the twins and a number's earlier Gaussian.
    pub(super) fn variance(&self, (mean, variance): (f64, f64)) -> f64 {
        let moment = |power: i32| {
            self.0.iter().map(|&(cell, share)| share * (f64::from(cell) - mean).powi(power)).sum::<f64>()
        };
        self.kept() * variance + (moment(2) - moment(1).powi(2)).max(0.0)
    }

    /// A twin's cell, as often as their shares say.
    pub(super) fn draw(&self, random: &mut Random) -> Option<f64> {
        let mut remaining: f64 = random.random();
        let drawn = self.0.iter().find(|(_, share)| {
            remaining -= share;
            remaining < 0.0
        });
        drawn.map(|&(cell, _)| cell.into())
    }
}

/// Fits the weight of the twins in the `outcomes` of a `field`, and moves their predictions by it. Each view has its `candidates`.
pub(super) fn fit_twin_weight(
    twins: &Twins,
    candidates: &[Vec<Candidate>],
    field: &Field,
    outcomes: &mut Outcomes,
) -> Option<f64> {
    let mut changes = outcomes.predictions.clone();
    for (cell, outputs) in outcomes.cells.iter().zip(changes.chunks_exact_mut(outcomes.width)) {
        TwinEffect::new(twins, &candidates[cell.view], field, 1.0).apply(field, outputs);
    }
    changes.iter_mut().zip(&outcomes.predictions).for_each(|(change, predicted)| *change -= predicted);
    let prior = WeightPrior {
        mean: twins.repeats(field.index),
        variance: 0.0,
        scatter: WEIGHT_SCATTER,
        jitter: 1e-9,
    };
    outcomes.stack(&changes, &prior)
}
