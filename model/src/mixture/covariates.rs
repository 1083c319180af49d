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

/// The most covariates, so that a pattern of missing values fits one `u64`.
pub(super) const MAX_COVARIATES: usize = 64;
/// Numbers leave room for up to this many indicators.
const RESERVED_FOR_INDICATORS: usize = 16;
/// Beyond so many, indicators slow every step and add nothing to what the network knows of categories.
const MOST_INDICATORS: usize = 32;
/// A category with a smaller share is rare: it needs [`FEWEST_ROWS`], and comes after the others.
const RARE_SHARE: f64 = 0.01;
const FEWEST_ROWS: f64 = 20.0;

/// A numeric field, or the indicator of one category.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Covariate {
    pub(crate) field: FieldIndex,
    /// For an indicator, the category's index and its share of the rows.
    #[serde(rename = "label")]
    category: Option<(usize, f64)>,
}

/// The covariates of a model. The numbers come before the indicators.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Covariates(TiVec<CovariateIndex, Covariate>);

impl Covariate {
    /// The category that it indicates, or `None` for a number.
    pub(crate) fn category(&self) -> Option<usize> {
        self.category.map(|(category, _)| category)
    }

    /// Whether it indicates a category of which the network sees too little to learn its whole effect.
    pub(crate) fn is_rare(&self) -> bool {
        self.category.is_some_and(|(_, share)| share < RARE_SHARE)
    }

    /// The covariate's value, from a standardised number or a category's probability.
    pub(crate) fn standardise(&self, value: f64) -> f64 {
        self.category.map_or(value, |(_, share)| (value - share) / (share * (1.0 - share)).sqrt())
    }

    /// The inverse of [`Self::standardise`].
    pub(crate) fn restore(&self, value: f64) -> f64 {
        self.category.map_or(value, |(_, share)| share + value * (share * (1.0 - share)).sqrt())
    }

    /// The covariate's value where its field holds the encoded `cell`.
    pub(crate) fn of_cell(&self, cell: f64) -> f64 {
        self.standardise(self.category().map_or(cell, |category| f64::from(cell as usize == category)))
    }

    /// The covariate's expected value under a `prediction`.
    pub(crate) fn expected(&self, layout: &Layout, prediction: &Prediction) -> f64 {
        self.standardise(prediction.means(&layout.fields[self.field])[self.category().unwrap_or(0)])
    }

    fn fits(&self, layout: &Layout) -> bool {
        layout.fields.get(self.field).is_some_and(|field| match (self.category, &field.kind) {
            (None, FieldKind::Continuous(_)) => true,
            (Some((category, share)), FieldKind::Categorical) => {
                category < field.output.len() && share > 0.0 && share < 1.0
            }
            _ => false,
        })
    }
}

impl Covariates {
    /// Chooses the covariates of a table. Surrogates are never crowded out, and the columns that are
    /// `analysed` come next. Rare categories are taken only if the number of `rows` is given.
    pub(crate) fn choose(schema: &Schema, rows: Option<u64>, analysed: &[ColumnIndex]) -> Self {
        let (layout, rarest) =
            (Layout::new(schema), rows.map_or(RARE_SHARE, |rows| RARE_SHARE.min(FEWEST_ROWS / rows as f64)));
        let mut inputs: Vec<&Field> = layout.fields.iter().filter(|field| !field.is_gold()).collect();
        inputs.sort_by_key(|field| (!field.is_surrogate(), !analysed.contains(&field.column)));
        let (mut numbers, mut indicators) = (Vec::new(), Vec::new());
        for field in inputs {
            if field.is_number() {
                numbers.push(Covariate { field: field.index, category: None });
                continue;
            }
            // The commonest category is the reference, and has no indicator.
            let shares = schema.columns[field.column].shares();
            let commonest = likeliest(shares);
            let kept = shares
                .iter()
                .enumerate()
                .filter(|&(category, &share)| category != commonest && share >= rarest);
            indicators.extend(kept.map(|(category, &share)| Covariate {
                field: field.index,
                category: Some((category, share)),
            }));
        }
        numbers.truncate(MAX_COVARIATES - indicators.len().min(RESERVED_FOR_INDICATORS));
        let room = (MAX_COVARIATES - numbers.len()).min(MOST_INDICATORS);

        let mut room_for_rare =
            room.saturating_sub(indicators.iter().filter(|indicator| !indicator.is_rare()).count());
        indicators.retain(|indicator| {
            let is_kept = !indicator.is_rare() || room_for_rare > 0;
            room_for_rare = room_for_rare.saturating_sub(indicator.is_rare().into());
            is_kept
        });
        indicators.truncate(room);
        // Unless a column is crowded out, the plan's analyses then make no difference to the model.
        for covariates in [&mut numbers, &mut indicators] {
            covariates
                .sort_by_key(|covariate| (!layout.fields[covariate.field].is_surrogate(), covariate.field));
        }
        Self([numbers, indicators].concat().into())
    }

    pub(crate) fn retain(&mut self, is_kept: impl FnMut(&Covariate) -> bool) {
        self.0.retain(is_kept);
    }

    pub(crate) fn fits(&self, layout: &Layout) -> bool {
        self.len() <= MAX_COVARIATES
            && self.iter().all(|covariate| covariate.fits(layout))
            && self.iter().is_sorted_by_key(|covariate| covariate.category.is_some())
    }

    /// The number of continuous covariates.
    pub(crate) fn continuous(&self) -> usize {
        self.raw.partition_point(|covariate| covariate.category.is_none())
    }

    /// A field's first covariate, if it has any.
    pub(crate) fn of_field(&self, field: FieldIndex) -> Option<CovariateIndex> {
        self.position(|covariate| covariate.field == field)
    }

    /// The range of each categorical field's indicators.
    pub(super) fn indicator_runs(&self) -> Vec<Range<usize>> {
        let (runs, mut end) =
            (self.raw[self.continuous()..].chunk_by(|a, b| a.field == b.field), self.continuous());
        runs.map(|run| {
            end += run.len();
            end - run.len()..end
        })
        .collect()
    }

    /// Each covariate's value in a row, or NaN where the model does not see it.
    pub(crate) fn point(&self, example: &Example) -> impl Iterator<Item = f64> {
        self.iter().map(|covariate| {
            example.seen(covariate.field).map_or(f64::NAN, |cell| covariate.of_cell(cell.into()))
        })
    }
}

impl std::ops::Deref for Covariates {
    type Target = TiVec<CovariateIndex, Covariate>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
