//! Fitting each field's adjustment to the samples.

use rayon::prelude::*;

use super::boosting::{Loss, boost};
use super::samples::{FieldSamples, Samples, input_count, score_count, set_probabilities};
use super::tree::{Binning, Forest};
use super::{Adjustment, linear};
use crate::data::{Field, Layout, Patients, PerField};
use crate::math::random::Seed;

const FEWEST_FOR_A_LEVEL: usize = 8;
const FEWEST_FOR_TREES: usize = 40;
/// A column of more labels gets levels alone.
const MOST_SCORES: usize = 32;
/// Bins are set by about so many views.
const VIEWS_FOR_BINS: usize = 2000;
/// The shared model's variance weighs as much as so many of the site's cells.
const PRIOR_CELLS: f64 = 20.0;

/// The adjusted guess at one hidden cell, by a fit that left it out. It has no `Debug`, so that no value can reach a log.
#[derive(Clone, Copy)]
pub(crate) struct Trial {
    pub(crate) row: u32,
    /// A standardised mean, or a label's index.
    pub(crate) guess: f64,
    pub(crate) variance: f64,
    pub(crate) is_copied: bool,
}

/// Boosts trees on the `inputs` of each sample's view and on the shared guess, and moves the `scores` by them.
fn grow_forest(
    own: FieldSamples,
    inputs: &[(Binning, Vec<u8>)],
    patients: &Patients,
    loss: Loss,
    scores: &mut [f64],
    seed: Seed,
) -> Forest {
    let guesses = || own.scores.iter().copied().step_by(loss.scores());
    let by_guess = Binning::new(guesses(), false);
    let of_cells = |bins: &[u8]| Vec::from_iter(own.cells.iter().map(|cell| bins[cell.view]));
    let mut inputs = Vec::from_iter(inputs.iter().map(|(binning, bins)| (binning, of_cells(bins))));
    inputs.push((&by_guess, guesses().map(|guess| by_guess.bin(guess)).collect()));
    let truths = Vec::from_iter(own.cells.iter().map(|cell| cell.truth));
    let runs = own.cells.chunk_by(|a, b| patients.of(a.row) == patients.of(b.row)).enumerate();
    let patients = Vec::from_iter(runs.flat_map(|(number, run)| run.iter().map(move |_| number)));
    boost(&inputs, (&truths, &patients), loss, scores, &mut seed.stream())
}

/// The standardised mean, or the label's index, that one cell's `scores` stand for.
fn guess(field: &Field, scores: &[f64]) -> f64 {
    match *scores {
        [mean] if field.is_number() => mean,
        [log_odds] => f64::from(log_odds > 0.0),
        _ => {
            let mut probabilities = vec![0.0; scores.len()];
            set_probabilities(scores, &mut probabilities);
            field.best_label(&probabilities) as f64
        }
    }
}

impl Samples {
    /// Each field's adjustment and its trials. Whether surrogates are kept, and the intervals, are left to the caller.
    /// Without a `seed` there are no trees.
    pub(crate) fn fit(
        &self,
        layout: &Layout,
        patients: &Patients,
        seed: Option<Seed>,
    ) -> PerField<Option<(Adjustment, Vec<Trial>)>> {
        let bin = |input: usize| {
            let values = || self.inputs.iter().map(|view| view[input]);
            let some = values().step_by(self.inputs.len() / VIEWS_FOR_BINS + 1);
            let binning = Binning::new(some, !layout.fields.raw[input].is_ordered);
            let bins = values().map(|value| binning.bin(value)).collect();
            (binning, bins)
        };
        let inputs: Vec<_> = (0..input_count(layout)).into_par_iter().map(bin).collect();
        let fit = |field: &Field| {
            self.fit_field(field, &inputs, patients, seed.map(|own| own.at(field.index.0 as u64)))
        };
        layout.fields.raw.par_iter().map(fit).collect::<Vec<_>>().into()
    }

    fn fit_field(
        &self,
        field: &Field,
        inputs: &[(Binning, Vec<u8>)],
        patients: &Patients,
        seed: Option<Seed>,
    ) -> Option<(Adjustment, Vec<Trial>)> {
        let own = Some(self.of(field)).filter(|own| own.cells.len() >= FEWEST_FOR_A_LEVEL)?;
        let loss = if field.is_number() { Loss::Squared } else { Loss::CrossEntropy(score_count(field)) };
        let linear::Linear { coefficients, mut scores } =
            if field.is_number() { linear::slopes(self, own)? } else { linear::shifts(own, loss) };
        let forest = seed
            .filter(|_| own.cells.len() >= FEWEST_FOR_TREES && loss.scores() <= MOST_SCORES)
            .map_or_else(Forest::default, |seed| grow_forest(own, inputs, patients, loss, &mut scores, seed));

        let cells = own.cells.len() as f64;
        let squares = own.cells.iter().zip(&scores).map(|(cell, guess)| (cell.truth - guess).powi(2));
        let adjusted = squares.sum::<f64>() / cells + 1e-12;
        let expected = own.cells.iter().map(|cell| f64::from(cell.variance)).sum::<f64>() / cells + 1e-12;
        let variance_ratio =
            if field.is_number() { (adjusted / expected).powf(cells / (cells + PRIOR_CELLS)) } else { 1.0 };
        let trials = own.cells.iter().zip(scores.chunks_exact(loss.scores())).map(|(cell, scores)| Trial {
            row: cell.row,
            guess: guess(field, scores),
            variance: f64::from(cell.variance) * variance_ratio,
            is_copied: false,
        });
        // A level that was hardly moved is as sure as the shared one.
        let level =
            (scores.iter().sum::<f64>() - own.scores.iter().map(|&own| f64::from(own)).sum::<f64>()) / cells;
        let level_error = if field.is_number() { (adjusted / cells).sqrt().min(level.abs()) } else { 0.0 };
        let adjustment = Adjustment {
            linear: coefficients,
            forest,
            level_error,
            variance_ratio,
            interval_scale: 1.0,
            keeps_surrogate: false,
        };
        let copied = self.copied.iter().filter(|own| own.0 == field.index).map(|own| own.1);
        Some((adjustment, trials.chain(copied).collect()))
    }
}
