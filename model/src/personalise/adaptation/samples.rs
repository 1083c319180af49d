//! The training set of a site's adaptation: cells that were hidden, with the shared model's predictions of
//! them.

use super::copies::Copies;
use super::inputs::{FIELD_TERMS, forest_input_count, forest_input_fields};
use super::scores::predicted_scores;
use super::twins::{Candidate, Twins};
use crate::calibration::Evidence;
use crate::data::{Field, FieldIndex, FieldKind, Layout, PerField};
use crate::network::Prediction;

/// A field is seldom shown if fewer than one view in so many has it.
const SELDOM_ONE_IN: usize = 10;

/// The row that a view shows.
#[derive(Clone, Copy)]
pub(crate) struct SampledRow {
    pub(crate) row: u32,
    /// Its place in the site's random order, which is also its place among the twins.
    pub(crate) place: u32,
    pub(crate) is_held_out: bool,
}

/// One hidden cell. It has no `Debug`, so that no value can reach a log.
pub(super) struct CellSample {
    /// The index of the view, a row with some cells hidden, in which this cell was hidden.
    pub(super) view: usize,
    pub(super) row: u32,
    /// Whether the shared model was fitted without this row.
    pub(super) is_held_out: bool,
    /// Whether the view shows a value beyond its outlier limits, which may have led the shared model far astray.
    pub(super) shows_an_outlier: bool,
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
    /// Each view's [inputs to a forest](Evidence::write_forest_inputs).
    pub(super) inputs: Vec<Box<[f32]>>,
    /// Each view's [`Evidence::hidden_forest_inputs`].
    pub(super) hidden_inputs: Vec<Box<[(u16, f32)]>>,
    /// For each field, those that may be hidden because it is.
    pub(crate) hidden_with: PerField<Vec<FieldIndex>>,
    /// Each view's [`Evidence::bounded_covariates`].
    pub(super) covariates: Vec<Box<[f32]>>,
    /// Each view's candidates for a twin.
    pub(super) candidates: Vec<Vec<Candidate>>,
    /// Each field's cells and scores, as [`FieldSamples`] lends them.
    fields: PerField<(Vec<CellSample>, Vec<f32>)>,
    /// The hidden cells that were copied from another column, and so need no adjustment.
    pub(super) copied: Vec<(FieldIndex, OutOfFoldPrediction)>,
}

impl AdaptationSamples {
    pub(crate) fn new(layout: &Layout) -> Self {
        let fields = layout.fields.iter().map(|_| Default::default()).collect();
        let hidden_with = layout.fields.iter().map(|_| Vec::new()).collect();
        Self {
            inputs: Vec::new(),
            hidden_inputs: Vec::new(),
            hidden_with,
            covariates: Vec::new(),
            candidates: Vec::new(),
            fields,
            copied: Vec::new(),
        }
    }

    /// Adds a view of the site's `row`, with the shared model's `prediction` of its hidden `targets`.
    pub(crate) fn add(
        &mut self,
        SampledRow { row, place, is_held_out }: SampledRow,
        evidence: &Evidence,
        (copies, twins): (&Copies, Option<&Twins>),
        targets: &[FieldIndex],
        prediction: &Prediction,
    ) {
        let is_an_outlier = |field: &Field| match &field.kind {
            FieldKind::Continuous(scale) => !scale.is_inside(evidence.row[field.column].into()),
            FieldKind::Categorical => false,
        };
        let mut visible =
            evidence.layout.fields.iter().filter(|field| evidence.example.seen(field.index).is_some());
        let shows_an_outlier = visible.any(is_an_outlier);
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
            cells.push(CellSample { view, row, is_held_out, shows_an_outlier, truth, terms, variance });
            scores.extend(predicted_scores(field, prediction).map(|score| score as f32));
        }
        let mut inputs = Vec::with_capacity(forest_input_count(evidence.layout));
        evidence.write_forest_inputs(prediction, &mut inputs);
        self.inputs.push(inputs.into());
        self.hidden_inputs.push(evidence.hidden_forest_inputs(prediction));
        let candidates =
            |twins: &Twins| twins.candidates(&Vec::from_iter(evidence.visible_cells()), Some(place));
        self.candidates.push(twins.map(candidates).unwrap_or_default());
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
        self.hidden_inputs.append(&mut other.hidden_inputs);
        self.candidates.append(&mut other.candidates);
        self.covariates.append(&mut other.covariates);
    }

    /// The fields that are nearly always hidden along with this `field`.
    pub(super) fn seldom_shown_with(&self, layout: &Layout, field: &Field) -> Vec<FieldIndex> {
        let cells = self.of(field).cells;
        let is_seldom = |other: &FieldIndex| {
            // A field's first input says whether it is visible.
            let shown =
                |first: usize| cells.iter().filter(|cell| self.inputs[cell.view][first] > 0.0).count();
            let first = forest_input_fields(layout).position(|of_input| of_input == *other);
            *other != field.index && first.is_none_or(|first| SELDOM_ONE_IN * shown(first) < cells.len())
        };
        self.hidden_with[field.index].iter().copied().filter(is_seldom).collect()
    }

    pub(super) fn of(&self, field: &Field) -> FieldSamples<'_> {
        let (cells, scores) = &self.fields[field.index];
        FieldSamples { cells, scores }
    }
}
