//! Estimates each field's adjustment from the samples.

use rayon::prelude::*;

use super::adjustment::Adjustment;
use super::boosting::boost;
use super::inputs::input_count;
use super::linear::{LinearPart, fit_shifts, fit_slopes};
use super::loss::ScoreLoss;
use super::samples::{AdaptationSamples, FieldSamples, OutOfFoldPrediction};
use super::scores::{score_count, set_probabilities};
use super::tree::{Binning, Forest};
use crate::data::{Field, Layout, Patients, PerField};
use crate::math::random::Seed;

const FEWEST_FOR_A_LEVEL: usize = 8;
const FEWEST_FOR_TREES: usize = 40;
/// A field with more scores than this gets shifts, but no trees.
const MOST_SCORES: usize = 32;
/// Bins are set by about so many views.
const VIEWS_FOR_BINS: usize = 2000;
/// The shared model's variance weighs as much as so many of the site's cells.
const PRIOR_CELLS: f64 = 20.0;

/// Boosts trees on the `inputs` of each sample's view and on the shared model's prediction, and moves the
/// `scores` by them.
fn grow_forest(
    of_field: FieldSamples,
    inputs: &[(Binning, Vec<u8>)],
    patients: &Patients,
    loss: ScoreLoss,
    scores: &mut [f64],
    seed: Seed,
) -> Forest {
    let predictions = || of_field.scores.iter().copied().step_by(loss.score_count());
    let prediction_binning = Binning::new(predictions(), false);
    let of_cells = |bins: &[u8]| Vec::from_iter(of_field.cells.iter().map(|cell| bins[cell.view]));
    let mut inputs = Vec::from_iter(inputs.iter().map(|(binning, bins)| (binning, of_cells(bins))));
    inputs.push((
        &prediction_binning,
        predictions().map(|predicted| prediction_binning.bin(predicted)).collect(),
    ));
    let truths = Vec::from_iter(of_field.cells.iter().map(|cell| cell.truth));
    let runs = of_field.cells.chunk_by(|a, b| patients.of(a.row) == patients.of(b.row)).enumerate();
    let patients = Vec::from_iter(runs.flat_map(|(number, run)| run.iter().map(move |_| number)));
    boost(&inputs, (&truths, &patients), loss, scores, &mut seed.stream())
}

/// The standardised mean, or the category's index, that one cell's `scores` stand for.
fn point_prediction(field: &Field, scores: &[f64]) -> f64 {
    match *scores {
        [mean] if field.is_number() => mean,
        [log_odds] => f64::from(log_odds > 0.0),
        _ => {
            let mut probabilities = vec![0.0; scores.len()];
            set_probabilities(scores, &mut probabilities);
            field.best_category(&probabilities) as f64
        }
    }
}

impl AdaptationSamples {
    /// Fits each field's adjustment, and returns it with its out-of-fold predictions. Without a `seed` there
    /// are no trees. The caller decides whether surrogates are kept, and calibrates the intervals.
    pub(crate) fn fit(
        &self,
        layout: &Layout,
        patients: &Patients,
        seed: Option<Seed>,
    ) -> PerField<Option<(Adjustment, Vec<OutOfFoldPrediction>)>> {
        let bin = |input: usize| {
            let values = || self.inputs.iter().map(|view| view[input]);
            let subsample = values().step_by(self.inputs.len() / VIEWS_FOR_BINS + 1);
            let binning = Binning::new(subsample, !layout.fields.raw[input].is_ordered);
            let bins = values().map(|value| binning.bin(value)).collect();
            (binning, bins)
        };
        let inputs: Vec<_> = (0..input_count(layout)).into_par_iter().map(bin).collect();
        let fit = |field: &Field| {
            self.fit_field(field, &inputs, patients, seed.map(|seed| seed.at(field.index.0 as u64)))
        };
        layout.fields.raw.par_iter().map(fit).collect::<Vec<_>>().into()
    }

    fn fit_field(
        &self,
        field: &Field,
        inputs: &[(Binning, Vec<u8>)],
        patients: &Patients,
        seed: Option<Seed>,
    ) -> Option<(Adjustment, Vec<OutOfFoldPrediction>)> {
        let of_field = Some(self.of(field)).filter(|of_field| of_field.cells.len() >= FEWEST_FOR_A_LEVEL)?;
        let loss =
            if field.is_number() { ScoreLoss::Squared } else { ScoreLoss::CrossEntropy(score_count(field)) };
        let LinearPart { coefficients, mut scores } =
            if field.is_number() { fit_slopes(self, of_field)? } else { fit_shifts(of_field, loss) };
        let forest = seed
            .filter(|_| of_field.cells.len() >= FEWEST_FOR_TREES && loss.score_count() <= MOST_SCORES)
            .map_or_else(Forest::default, |seed| {
                grow_forest(of_field, inputs, patients, loss, &mut scores, seed)
            });

        let cells = of_field.cells.len() as f64;
        let squares =
            of_field.cells.iter().zip(&scores).map(|(cell, predicted)| (cell.truth - predicted).powi(2));
        let residual_variance = squares.sum::<f64>() / cells + 1e-12;
        let predicted_variance =
            of_field.cells.iter().map(|cell| f64::from(cell.variance)).sum::<f64>() / cells + 1e-12;
        let variance_ratio = if field.is_number() {
            (residual_variance / predicted_variance).powf(cells / (cells + PRIOR_CELLS))
        } else {
            1.0
        };
        let out_of_fold =
            of_field.cells.iter().zip(scores.chunks_exact(loss.score_count())).map(|(cell, scores)| {
                OutOfFoldPrediction {
                    row: cell.row,
                    predicted: point_prediction(field, scores),
                    variance: f64::from(cell.variance) * variance_ratio,
                    is_copied: false,
                }
            });
        // A level that was hardly moved is as sure as the shared model's.
        let level = (scores.iter().sum::<f64>()
            - of_field.scores.iter().map(|&score| f64::from(score)).sum::<f64>())
            / cells;
        let level_error =
            if field.is_number() { (residual_variance / cells).sqrt().min(level.abs()) } else { 0.0 };
        let adjustment = Adjustment {
            linear: coefficients,
            forest,
            level_error,
            variance_ratio,
            interval_scale: 1.0,
            keeps_surrogate: false,
        };
        let copied = self.copied.iter().filter(|(index, _)| *index == field.index).map(|&(_, copied)| copied);
        Some((adjustment, out_of_fold.chain(copied).collect()))
    }
}
