//! A column as the model sees it: its cells' encoding, and its features.

use std::ops::Range;

use super::shape::{Bin, Ramp, ramps};
use super::{ColumnIndex, Feature, FieldIndex, Row, Scale, is_wanted};
use crate::math::likeliest;

/// A column that varies. Constant and empty columns have no place in the network.
pub(crate) struct Field {
    pub(crate) index: FieldIndex,
    pub(crate) column: ColumnIndex,
    pub(crate) kind: FieldKind,
    /// Whether its cells have an order, as all numbers and some labels have.
    pub(crate) is_ordered: bool,
    pub(crate) output: Features,
    pub(crate) role: Role,
    /// A number's, among all bins.
    pub(crate) bins: Features,
    /// In the further input of a network that knows shapes: a ramp for each bin; or gold's cell, and whether it is shown.
    pub(crate) details: Features,
}

pub(crate) enum FieldKind {
    Number(Scale),
    Label,
}

/// A field's features in one tensor: one for a number, or one for each label.
#[derive(Clone, Copy)]
pub(crate) struct Features {
    first: usize,
    count: usize,
}

pub(crate) enum Role {
    Input {
        input: Features,
        mask: Feature,
        is_surrogate: bool,
    },
    /// Gold is a target. Only a network that knows shapes is also shown it, among the details.
    Gold(Option<Surrogate>),
}

/// A gold field's surrogate, unless that is constant.
pub(crate) struct Surrogate {
    pub(crate) field: FieldIndex,
    /// For each of the surrogate's labels, the gold label that is spelled the same.
    pub(crate) same_label: Vec<Option<usize>>,
}

impl Features {
    /// The next `count` features of a tensor that has `len` so far.
    pub(super) fn appended(len: &mut usize, count: usize) -> Self {
        *len += count;
        Self { first: *len - count, count }
    }

    /// The same in a tensor that lacks the first `skipped` features.
    #[inline]
    pub(super) fn without_first(self, skipped: usize) -> Self {
        Self { first: self.first - skipped, ..self }
    }

    /// That of a label, or with 0 that of a number.
    #[inline]
    pub(crate) fn nth(self, label: usize) -> Feature {
        Feature(self.first + label)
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
        matches!(self.kind, FieldKind::Number(_))
    }

    /// Empty but for a number in a model that knows shapes.
    pub(crate) fn bins(&self) -> &[Bin] {
        match &self.kind {
            FieldKind::Number(scale) => scale.shape.bins(),
            FieldKind::Label => &[],
        }
    }

    /// One for each of its bins.
    #[inline(always)]
    pub(crate) fn ramps(&self) -> impl Iterator<Item = Ramp> {
        ramps(self.bins())
    }

    pub(crate) fn is_gold(&self) -> bool {
        matches!(self.role, Role::Gold(_))
    }

    pub(crate) fn is_surrogate(&self) -> bool {
        matches!(self.role, Role::Input { is_surrogate: true, .. })
    }

    #[inline]
    pub(crate) fn surrogate(&self) -> Option<&Surrogate> {
        match &self.role {
            Role::Gold(surrogate) => surrogate.as_ref(),
            Role::Input { .. } => None,
        }
    }

    /// Whether it has no value, even if that is because it does not apply.
    #[inline]
    pub(crate) fn is_gap(&self, row: &Row) -> bool {
        row[self.column].is_nan()
    }

    #[inline]
    pub(crate) fn is_wanted(&self, row: &Row) -> bool {
        is_wanted(row[self.column])
    }

    /// The likeliest label; or of ordered ones the median, which is the fewest grades off.
    pub(crate) fn best_label(&self, probabilities: &[f64]) -> usize {
        let mut below = 0.0;
        let passes_half = |probability: &f64| {
            below += probability;
            below >= 0.5
        };
        let median = self.is_ordered.then(|| probabilities.iter().position(passes_half)).flatten();
        median.unwrap_or_else(|| likeliest(probabilities))
    }

    /// The cell as the model sees it, standardised or as a label's index; NaN for a gap.
    /// A value beyond the outlier limits is moved onto them.
    #[inline]
    pub(crate) fn encode(&self, row: &Row) -> f32 {
        let cell = row[self.column];
        match &self.kind {
            FieldKind::Number(scale) => {
                let (low, high) = scale.outlier_limits;
                scale.standardise(f64::from(cell).clamp(low, high)) as f32
            }
            FieldKind::Label if cell >= 0.0 && cell < self.output.len() as f32 => cell,
            FieldKind::Label => f32::NAN,
        }
    }

    /// Like [`Self::encode`], but a value beyond the outlier limits is a gap, so that nothing learns from it.
    #[inline]
    pub(crate) fn trusted(&self, row: &Row) -> f32 {
        match &self.kind {
            FieldKind::Number(scale) => {
                let cell = f64::from(row[self.column]);
                let encoded = scale.standardise(cell) as f32;
                std::hint::select_unpredictable(scale.is_inside(cell), encoded, f32::NAN)
            }
            FieldKind::Label => self.encode(row),
        }
    }
}
