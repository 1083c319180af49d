//! The training set of a site's adaptation: cells that were hidden, with the shared model's predictions of
//! them.

use super::copies::Copies;
use super::inputs::FIELD_TERMS;
use super::scores::predicted_scores;
use crate::calibration::Evidence;
use crate::data::{Field, FieldIndex, Layout, PerField};
use crate::network::Prediction;

/// One hidden cell. It has no `Debug`, so that no value can reach a log.
pub(super) struct CellSample {
    /// The index of the view, a row with some cells hidden, in which this cell was hidden.
    pub(super) view: usize,
    pub(super) row: u32,
    /// The recorded value, encoded.
    pub(super) truth: f64,
    pub(super) terms: [f32; FIELD_TERMS],
    /// The variance that the shared model predicts for a number.
    pub(super) variance: f32,
}

/// The adjusted prediction of one hidden cell, by a fit that left it out. It has no `Debug`, so that no value
/// can reach a log.
#[derive(Clone, Copy)]
pub(crate) struct OutOfFoldPrediction {
    pub(crate) row: u32,
    /// A standardised mean, or a category's index.
    pub(crate) predicted: f64,
    pub(crate) variance: f64,
    /// Whether the value was taken from a column that repeats this one.
    pub(crate) is_copied: bool,
}

/// The hidden cells of one field.
#[derive(Clone, Copy)]
pub(super) struct FieldSamples<'a> {
    pub(super) cells: &'a [CellSample],
    /// The shared model's scores, cell after cell.
    pub(super) scores: &'a [f32],
}

/// The hidden cells of all fields, and the predictors of the views in which they were hidden.
pub(crate) struct AdaptationSamples {
    /// Each view's [`Evidence::tree_inputs`].
    pub(super) inputs: Vec<Box<[f32]>>,
    /// Each view's [`Evidence::bounded_covariates`].
    pub(super) covariates: Vec<Box<[f32]>>,
    /// Each field's cells and scores, as [`FieldSamples`] lends them.
    fields: PerField<(Vec<CellSample>, Vec<f32>)>,
    /// The hidden cells that were copied from another column, and so need no adjustment.
    pub(super) copied: Vec<(FieldIndex, OutOfFoldPrediction)>,
}

impl AdaptationSamples {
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
            if let Some((predicted, variance)) = copies.gaussian(field, evidence) {
                self.copied
                    .push((field.index, OutOfFoldPrediction { row, predicted, variance, is_copied: true }));
                continue;
            }
            let (terms, variance) = match field.is_number() {
                true => {
                    (evidence.field_terms(field, prediction.gaussian(field).0), prediction.gaussian(field).1)
                }
                false => Default::default(),
            };
            let (cells, scores) = &mut self.fields[field.index];
            let (view, terms, variance) = (self.inputs.len(), terms.map(|term| term as f32), variance as f32);
            cells.push(CellSample { view, row, truth, terms, variance });
            scores.extend(predicted_scores(field, prediction).map(|score| score as f32));
        }
        self.inputs.push(evidence.tree_inputs().collect());
        self.covariates.push(evidence.bounded_covariates().map(|value| value as f32).collect());
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        for ((cells, scores), (more_cells, more_scores)) in self.fields.iter_mut().zip(other.fields) {
            cells.extend(
                more_cells.into_iter().map(|cell| CellSample { view: cell.view + self.inputs.len(), ..cell }),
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
