//! A row as the model is asked about it.

use crate::data::{Example, FieldIndex, HidingPattern, Layout, Row};
use crate::math::normalise;
use crate::network::Prediction;

/// No category falls below this part of its probability, because an [`OtherRowEffect`] is linear and probabilities are not.
const LEAST_OF_A_PROBABILITY: f64 = 0.02;

/// Another row of the same patient, and how much later it is. The lag is NaN if it is not known.
pub(crate) type OtherRow<'r> = (&'r Row, f64);

/// A row as it is recorded, and as the model is shown it.
pub(crate) struct Case<'r> {
    pub(crate) row: &'r Row,
    pub(crate) example: Example,
    /// The fields whose prediction is wanted.
    pub(crate) targets: Vec<FieldIndex>,
    pub(crate) other_row_effects: Vec<OtherRowEffect>,
    /// Whether the targets are about to be drawn.
    pub(crate) is_drawn: bool,
}

impl<'r> Case<'r> {
    /// A case with nothing hidden, and no targets.
    pub(crate) fn whole(layout: &Layout, row: &'r Row) -> Self {
        let example = Example::new(layout.fields.iter().map(|field| field.encode(row)).collect());
        Self { row, example, targets: Vec::new(), other_row_effects: Vec::new(), is_drawn: false }
    }

    /// A case whose gold values are hidden, with no targets.
    pub(crate) fn without_gold(layout: &Layout, row: &'r Row) -> Self {
        let mut case = Self::whole(layout, row);
        case.example.hide_gold(layout, true);
        case
    }

    pub(crate) fn hiding(
        layout: &Layout,
        row: &'r Row,
        HidingPattern { hidden, targets }: HidingPattern,
    ) -> Self {
        let mut case = Self { targets, ..Self::whole(layout, row) };
        case.example.hidden = hidden;
        case
    }
}

/// How a patient's other rows change the prediction of one field.
pub(crate) struct OtherRowEffect {
    pub(crate) field: FieldIndex,
    /// The part of the prediction that is kept.
    pub(crate) kept: f64,
    /// What is then added to a number's mean, or to each category's probability.
    pub(crate) changes: Vec<f64>,
    /// The share of a number's variance that is left.
    pub(crate) variance_left: f64,
}

impl OtherRowEffect {
    pub(super) fn apply(&self, layout: &Layout, prediction: &mut Prediction) {
        let field = &layout.fields[self.field];
        if field.is_number() {
            let (mean, variance) = prediction.gaussian(field);
            return prediction
                .set_gaussian(field, (self.kept * mean + self.changes[0], variance * self.variance_left));
        }
        let probabilities = prediction.means_mut(field);
        for (probability, change) in probabilities.iter_mut().zip(&self.changes) {
            *probability = (self.kept * *probability + change).max(LEAST_OF_A_PROBABILITY * *probability);
        }
        normalise(probabilities);
    }
}
