//! A column as the model sees it: its cells' encoding, and its features.

use std::ops::Range;

use super::distribution::{Bin, Ramp, ramps};
use super::{ColumnIndex, Feature, FieldIndex, Row, Scale, is_wanted};
use crate::math::likeliest;

/// A column that varies. Constant and empty columns have no place in the network.
pub(crate) struct Field {
    pub(crate) index: FieldIndex,
    pub(crate) column: ColumnIndex,
    pub(crate) kind: FieldKind,
    /// Whether the field's values have an order, as numbers and ordinal categories have.
    pub(crate) is_ordered: bool,
    /// The field's features in the network's output.
    pub(crate) output: FeatureRange,
    pub(crate) role: FieldRole,
    /// A continuous field's features among the bins of all fields.
    pub(crate) bins: FeatureRange,
    /// The field's features in the further input of a network with shapes. A continuous field has a ramp for
    /// each bin. A gold field has its cell, and whether that is shown.
    pub(crate) details: FeatureRange,
}

/// Whether a field is continuous, with its scale, or categorical.
pub(crate) enum FieldKind {
    Continuous(Scale),
    Categorical,
}

/// A field's features in one tensor: one if it is continuous, or one for each category.
#[derive(Clone, Copy)]
pub(crate) struct FeatureRange {
    first: usize,
    count: usize,
}

/// Whether the network takes a field as an input, or only predicts it.
pub(crate) enum FieldRole {
    Input {
        input: FeatureRange,
        mask: Feature,
        is_surrogate: bool,
    },
    /// Gold is a target. Only a network that knows shapes is also shown it, among the details.
    Gold(Option<Surrogate>),
}

/// A gold field's surrogate, unless that is constant.
pub(crate) struct Surrogate {
    pub(crate) field: FieldIndex,
    /// For each of the surrogate's categories, the gold category whose label is spelled the same.
    pub(crate) gold_category: Vec<Option<usize>>,
}

impl FeatureRange {
    /// The next `count` features of a tensor that has `len` so far.
    pub(super) fn appended(len: &mut usize, count: usize) -> Self {
        *len += count;
        Self { first: *len - count, count }
    }

    /// These features in a tensor that lacks the first `skipped` ones.
    #[inline]
    pub(super) fn without_first(self, skipped: usize) -> Self {
        Self { first: self.first - skipped, ..self }
    }

    /// The feature of a category. That of a continuous field has the `offset` 0.
    #[inline]
    pub(crate) fn nth(self, offset: usize) -> Feature {
        Feature(self.first + offset)
    }

    pub(crate) fn len(self) -> usize {
        self.count
    }

    pub(crate) fn range(self) -> Range<usize> {
        self.first..self.first + self.count
    }
}

impl Field {
    #[inline]
    pub(crate) fn is_number(&self) -> bool {
        matches!(self.kind, FieldKind::Continuous(_))
    }

    /// The bins of a continuous field in a model with shapes. Any other field has none.
    pub(crate) fn bins(&self) -> &[Bin] {
        match &self.kind {
            FieldKind::Continuous(scale) => scale.shape.bins(),
            FieldKind::Categorical => &[],
        }
    }

    /// A ramp for each of the field's bins.
    #[inline(always)]
    pub(crate) fn ramps(&self) -> impl Iterator<Item = Ramp> {
        ramps(self.bins())
    }

    pub(crate) fn is_gold(&self) -> bool {
        matches!(self.role, FieldRole::Gold(_))
    }

    pub(crate) fn is_surrogate(&self) -> bool {
        matches!(self.role, FieldRole::Input { is_surrogate: true, .. })
    }

    #[inline]
    pub(crate) fn surrogate(&self) -> Option<&Surrogate> {
        match &self.role {
            FieldRole::Gold(surrogate) => surrogate.as_ref(),
            FieldRole::Input { .. } => None,
        }
    }

    /// Whether `row` has no value in this field, even if that is because the field does not apply.
    #[inline]
    pub(crate) fn is_missing(&self, row: &Row) -> bool {
        row[self.column].is_nan()
    }

    /// Whether the field applies to `row` and is not recorded there, so that it is to be imputed.
    #[inline]
    pub(crate) fn is_wanted(&self, row: &Row) -> bool {
        is_wanted(row[self.column])
    }

    /// The likeliest category; or among ordered ones the median, which is the fewest grades off.
    pub(crate) fn best_category(&self, probabilities: &[f64]) -> usize {
        let mut below = 0.0;
        let passes_half = |probability: &f64| {
            below += probability;
            below >= 0.5
        };
        let median = self.is_ordered.then(|| probabilities.iter().position(passes_half)).flatten();
        median.unwrap_or_else(|| likeliest(probabilities))
    }

    /// The cell as the model sees it, standardised or as a category's index, or NaN if it is missing.
    /// A value beyond the outlier limits is moved onto them.
    #[inline]
    pub(crate) fn encode(&self, row: &Row) -> f32 {
        let cell = row[self.column];
        match &self.kind {
            FieldKind::Continuous(scale) => {
                let (low, high) = scale.outlier_limits;
                scale.standardise(f64::from(cell).clamp(low, high)) as f32
            }
            FieldKind::Categorical if cell >= 0.0 && cell < self.output.len() as f32 => cell,
            FieldKind::Categorical => f32::NAN,
        }
    }

    /// Like [`Self::encode`], but a value beyond the outlier limits counts as missing, so that nothing learns
    /// from it.
    #[inline]
    pub(crate) fn trusted(&self, row: &Row) -> f32 {
        match &self.kind {
            FieldKind::Continuous(scale) => {
                let cell = f64::from(row[self.column]);
                let encoded = scale.standardise(cell) as f32;
                std::hint::select_unpredictable(scale.is_inside(cell), encoded, f32::NAN)
            }
            FieldKind::Categorical => self.encode(row),
        }
    }
}
