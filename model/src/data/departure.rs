//! How a column's missing values depart from those that are missing at random.

use serde::{Deserialize, Serialize};

use super::{ColumnIndex, Schema};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Departure {
    pub(crate) column: ColumnIndex,
    /// If it is assumed, in the column's units; and otherwise in standardised ones.
    pub(crate) shift: f64,
    /// For a shift that is estimated: 1 if high values go missing, and −1 if low ones do.
    pub(crate) sign: Option<f64>,
}

impl Departure {
    pub(crate) fn fits(&self, schema: &Schema) -> bool {
        let is_number = schema.columns.get(self.column).is_some_and(|own| own.is_continuous());
        is_number && self.shift.is_finite() && self.sign.is_none_or(|sign| sign.abs() == 1.0)
    }

    /// From a value that is missing at random.
    pub(crate) fn moved(&self, schema: &Schema, value: f64) -> f64 {
        match (self.sign, schema.columns[self.column].scale()) {
            (None, _) => value + self.shift,
            (_, Some(scale)) if scale.spread > 0.0 => scale.restore(scale.standardise(value) + self.shift),
            _ => value,
        }
    }

    pub(crate) fn reversed(self) -> Self {
        Self { shift: -self.shift, ..self }
    }
}
