//! The bounded set of standardised numbers on which the mixture and the calibration work.
//!
//! Both cost the square of its size, so in a wide table only some columns take part; the network
//! serves the rest.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use typed_index_collections::TiVec;

use crate::data::{ColumnIndex, CovariateIndex, Example, Field, FieldIndex, FieldKind, Layout, Schema};
use crate::math::likeliest;
use crate::network::Prediction;

/// A pattern of gaps fits one `u64`.
pub(super) const MAX_COVARIATES: usize = 64;
const RESERVED_FOR_LABELS: usize = 16;
/// Beyond so many, indicators slow every step and add nothing to what the network knows of labels.
const MOST_LABELS: usize = 32;
/// A rarer label needs so many rows, and comes after the others.
const RARE: f64 = 0.01;
const FEWEST_ROWS: f64 = 20.0;

/// A field of numbers, or the indicator of one label.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Covariate {
    pub(crate) field: FieldIndex,
    /// The label's index and its share of the rows.
    label: Option<(usize, f64)>,
}

/// The numbers come first.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Covariates(TiVec<CovariateIndex, Covariate>);

impl Covariate {
    /// The label that it indicates.
    pub(crate) fn label(&self) -> Option<usize> {
        self.label.map(|(label, _)| label)
    }

    /// Whether it indicates a label of which the network sees too little to learn its whole effect.
    pub(crate) fn is_rare(&self) -> bool {
        self.label.is_some_and(|(_, share)| share < RARE)
    }

    /// From a standardised value or a label's probability.
    pub(crate) fn standardise(&self, value: f64) -> f64 {
        self.label.map_or(value, |(_, share)| (value - share) / (share * (1.0 - share)).sqrt())
    }

    pub(crate) fn restore(&self, value: f64) -> f64 {
        self.label.map_or(value, |(_, share)| share + value * (share * (1.0 - share)).sqrt())
    }

    /// Its value where its field holds the encoded `cell`.
    pub(crate) fn of_cell(&self, cell: f64) -> f64 {
        self.standardise(self.label().map_or(cell, |label| f64::from(cell as usize == label)))
    }

    pub(crate) fn expected(&self, layout: &Layout, prediction: &Prediction) -> f64 {
        self.standardise(prediction.means(&layout.fields[self.field])[self.label().unwrap_or(0)])
    }

    fn fits(&self, layout: &Layout) -> bool {
        layout.fields.get(self.field).is_some_and(|field| match (self.label, &field.kind) {
            (None, FieldKind::Number(_)) => true,
            (Some((label, share)), FieldKind::Label) => {
                label < field.output.len() && share > 0.0 && share < 1.0
            }
            _ => false,
        })
    }
}

impl Covariates {
    /// Surrogates are never crowded out, and the columns that are `analysed` come next. Rare labels are taken only if the
    /// table's `rows` are given.
    pub(crate) fn choose(schema: &Schema, rows: Option<u64>, analysed: &[ColumnIndex]) -> Self {
        let (layout, rarest) =
            (Layout::new(schema), rows.map_or(RARE, |rows| RARE.min(FEWEST_ROWS / rows as f64)));
        let mut inputs: Vec<&Field> = layout.fields.iter().filter(|field| !field.is_gold()).collect();
        inputs.sort_by_key(|field| (!field.is_surrogate(), !analysed.contains(&field.column)));
        let (mut numbers, mut labels) = (Vec::new(), Vec::new());
        for field in inputs {
            if field.is_number() {
                numbers.push(Covariate { field: field.index, label: None });
                continue;
            }
            // The commonest label is what the others leave.
            let shares = schema.columns[field.column].shares();
            let commonest = likeliest(shares);
            let kept =
                shares.iter().enumerate().filter(|&(label, &share)| label != commonest && share >= rarest);
            labels.extend(
                kept.map(|(label, &share)| Covariate { field: field.index, label: Some((label, share)) }),
            );
        }
        numbers.truncate(MAX_COVARIATES - labels.len().min(RESERVED_FOR_LABELS));
        let room = (MAX_COVARIATES - numbers.len()).min(MOST_LABELS);

        let mut room_for_rare = room.saturating_sub(labels.iter().filter(|own| !own.is_rare()).count());
        labels.retain(|own| {
            let is_kept = !own.is_rare() || room_for_rare > 0;
            room_for_rare = room_for_rare.saturating_sub(own.is_rare().into());
            is_kept
        });
        labels.truncate(room);
        Self([numbers, labels].concat().into())
    }

    pub(crate) fn retain(&mut self, is_kept: impl FnMut(&Covariate) -> bool) {
        self.0.retain(is_kept);
    }

    pub(crate) fn fits(&self, layout: &Layout) -> bool {
        self.len() <= MAX_COVARIATES
            && self.iter().all(|covariate| covariate.fits(layout))
            && self.iter().is_sorted_by_key(|covariate| covariate.label.is_some())
    }

    /// How many are numbers.
    pub(crate) fn continuous(&self) -> usize {
        self.raw.partition_point(|covariate| covariate.label.is_none())
    }

    /// A field's first covariate, if it has any.
    pub(crate) fn of_field(&self, field: FieldIndex) -> Option<CovariateIndex> {
        self.position(|covariate| covariate.field == field)
    }

    /// The places of each categorical field's indicators.
    pub(super) fn label_runs(&self) -> Vec<Range<usize>> {
        let (runs, mut end) =
            (self.raw[self.continuous()..].chunk_by(|a, b| a.field == b.field), self.continuous());
        runs.map(|run| {
            end += run.len();
            end - run.len()..end
        })
        .collect()
    }

    /// The value of each, or NaN where the model does not see it.
    pub(crate) fn point(&self, example: &Example) -> impl Iterator<Item = f64> {
        self.iter().map(|own| example.seen(own.field).map_or(f64::NAN, |cell| own.of_cell(cell.into())))
    }
}

impl std::ops::Deref for Covariates {
    type Target = TiVec<CovariateIndex, Covariate>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
