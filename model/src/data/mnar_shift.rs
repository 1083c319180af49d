//! The shift of a column that is missing not at random (MNAR).

use serde::{Deserialize, Serialize};

use super::{ColumnIndex, Schema};

/// How far a column's missing values lie from their imputations under MAR.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct MnarShift {
    pub(crate) column: ColumnIndex,
    /// The size of the shift: in the column's units if it is assumed, and in standardised units if it is
    /// estimated.
    pub(crate) shift: f64,
    /// For an estimated shift, 1 if high values go missing and −1 if low ones do. An assumed shift has none.
    pub(crate) sign: Option<f64>,
}

impl MnarShift {
    /// Whether this is a valid shift of one of the schema's continuous columns.
    pub(crate) fn fits(&self, schema: &Schema) -> bool {
        let is_continuous = schema.columns.get(self.column).is_some_and(|column| column.is_continuous());
        is_continuous && self.shift.is_finite() && self.sign.is_none_or(|sign| sign.abs() == 1.0)
    }

    /// Applies the shift to a `value` that was imputed under MAR.
    pub(crate) fn apply(&self, schema: &Schema, value: f64) -> f64 {
        match (self.sign, schema.columns[self.column].scale()) {
            (None, _) => value + self.shift,
            (_, Some(scale)) if scale.spread > 0.0 => scale.restore(scale.standardise(value) + self.shift),
            _ => value,
        }
    }

    /// The shift that undoes this one.
    pub(crate) fn reversed(self) -> Self {
        Self { shift: -self.shift, ..self }
    }
}
