//! What the site's stage sees of a row, and the shared model's guesses at hidden cells that it learns from.

use super::{Copies, Trial};
use crate::calibration::Evidence;
use crate::data::{Field, FieldIndex, Layout, PerField};
use crate::network::Prediction;

/// Trees look at so many fields.
const MOST_INPUTS: usize = 128;
/// A row that lies farther out, in standard deviations, is adjusted no more for that.
const FARTHEST: f64 = 4.0;
/// A label that the shared model all but rules out can still be learnt.
const LEAST_PROBABILITY: f64 = 1e-4;
/// The level, the shared guess, and how far the surrogate is from the guess and from what the rest of its row predicts.
pub(super) const OWN_TERMS: usize = 4;

pub(super) fn input_count(layout: &Layout) -> usize {
    layout.fields.len().min(MOST_INPUTS)
}

impl Evidence<'_> {
    /// The cells in view, with NaN for the others. A gold field's own cell is never in view when it is guessed.
    pub(super) fn tree_inputs(&self) -> impl Iterator<Item = f32> {
        let Evidence { layout, example, .. } = self;
        (0..input_count(layout)).map(|field| example.seen(FieldIndex(field)).unwrap_or(f32::NAN))
    }

    pub(super) fn bounded_covariates(&self) -> impl Iterator<Item = f64> {
        self.filled.iter().map(|value| value.clamp(-FARTHEST, FARTHEST))
    }

    pub(super) fn own_terms(&self, field: &Field, guess: f64) -> [f64; OWN_TERMS] {
        let (apart, residual) = self
            .face_value(field)
            .map_or((0.0, 0.0), |value| (value - guess, self.surrogate_residual(field)));
        [1.0, guess, apart, residual]
    }
}

/// One for a number or for two labels; otherwise one for each label.
pub(super) fn score_count(field: &Field) -> usize {
    if field.output.len() == 2 { 1 } else { field.output.len() }
}

/// A number's mean, the log odds of the second of two labels, or the logarithm of each label's probability.
pub(super) fn scores<'p>(field: &'p Field, prediction: &'p Prediction) -> impl Iterator<Item = f64> {
    let (means, log) = (prediction.means(field), |probability: f64| probability.max(LEAST_PROBABILITY).ln());
    (0..score_count(field)).map(move |score| match *means {
        [mean] => mean,
        [first, second] => log(second) - log(first),
        _ => log(means[score]),
    })
}

pub(super) fn set_probabilities(scores: &[f64], probabilities: &mut [f64]) {
    if let &[log_odds] = scores {
        probabilities[1] = 1.0 / (1.0 + (-log_odds).exp());
        probabilities[0] = 1.0 - probabilities[1];
        return;
    }
    let largest = scores.iter().copied().fold(f64::MIN, f64::max);
    probabilities.iter_mut().zip(scores).for_each(|(own, score)| *own = (score - largest).exp());
    crate::math::normalise(probabilities);
}

/// One hidden cell. It has no `Debug`, so that no value can reach a log.
pub(super) struct Sample {
    /// The number of the view in which it was hidden.
    pub(super) view: usize,
    pub(super) row: u32,
    /// Encoded.
    pub(super) truth: f64,
    pub(super) terms: [f32; OWN_TERMS],
    pub(super) variance: f32,
}

#[derive(Clone, Copy)]
pub(super) struct FieldSamples<'a> {
    pub(super) cells: &'a [Sample],
    /// [`score_count`] for each cell.
    pub(super) scores: &'a [f32],
}

pub(crate) struct Samples {
    /// For each view of a row, [`Evidence::tree_inputs`] and [`Evidence::bounded_covariates`].
    pub(super) inputs: Vec<Box<[f32]>>,
    pub(super) covariates: Vec<Box<[f32]>>,
    fields: PerField<(Vec<Sample>, Vec<f32>)>,
    /// The hidden cells that were copied from another column, and so need no adjustment.
    pub(super) copied: Vec<(FieldIndex, Trial)>,
}

impl Samples {
    pub(crate) fn new(layout: &Layout) -> Self {
        let fields = layout.fields.iter().map(|_| Default::default()).collect();
        Self { inputs: Vec::new(), covariates: Vec::new(), fields, copied: Vec::new() }
    }

    /// Adds a view of the site's `row`, with the shared model's `prediction` of its hidden `targets`.
    pub(crate) fn add(
        &mut self,
        row: u32,
        evidence: &Evidence,
        copies: &Copies,
        targets: &[FieldIndex],
        prediction: &Prediction,
    ) {
        for field in targets.iter().map(|&target| &evidence.layout.fields[target]) {
            let truth = f64::from(field.trusted(evidence.row));
            if truth.is_nan() {
                continue;
            }
            if let Some((guess, variance)) = copies.gaussian(field, evidence) {
                self.copied.push((field.index, Trial { row, guess, variance, is_copied: true }));
                continue;
            }
            let (terms, variance) = match field.is_number() {
                true => {
                    (evidence.own_terms(field, prediction.gaussian(field).0), prediction.gaussian(field).1)
                }
                false => Default::default(),
            };
            let (cells, all) = &mut self.fields[field.index];
            let (view, terms, variance) = (self.inputs.len(), terms.map(|term| term as f32), variance as f32);
            cells.push(Sample { view, row, truth, terms, variance });
            all.extend(scores(field, prediction).map(|score| score as f32));
        }
        self.inputs.push(evidence.tree_inputs().collect());
        self.covariates.push(evidence.bounded_covariates().map(|value| value as f32).collect());
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        for ((cells, scores), (more_cells, more_scores)) in self.fields.iter_mut().zip(other.fields) {
            cells.extend(
                more_cells.into_iter().map(|own| Sample { view: own.view + self.inputs.len(), ..own }),
            );
            scores.extend(more_scores);
        }
        self.copied.append(&mut other.copied);
        self.inputs.append(&mut other.inputs);
        self.covariates.append(&mut other.covariates);
    }

    pub(super) fn of(&self, field: &Field) -> FieldSamples<'_> {
        let (cells, scores) = &self.fields[field.index];
        FieldSamples { cells, scores }
    }
}
