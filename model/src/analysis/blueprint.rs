//! All that both the coordinator and a site derive from one planned regression.

use super::{Formula, Home, Scheme};
use crate::data::{ColumnIndex, Departure, Rulebook, Schema};
use crate::error::Error;
use crate::settings::Regression;

pub(crate) struct Blueprint<'m> {
    pub(super) schema: &'m Schema,
    departures: &'m [Departure],
    pub(crate) formula: Formula,
    /// The same with an intercept for each site, unless it has those.
    pub(super) by_site: Option<Formula>,
    /// Or why the surrogates cannot stand in.
    pub(crate) naive: Result<Formula, String>,
    auxiliaries: Vec<ColumnIndex>,
    /// The assumed shifts that reach its columns.
    pub(crate) shifts: Vec<(String, f64)>,
}

impl<'m> Blueprint<'m> {
    /// `auxiliaries` chooses further columns for those of the formula.
    pub(crate) fn new(
        regression: &Regression,
        schema: &'m Schema,
        departures: &'m [Departure],
        auxiliaries: impl FnOnce(&[ColumnIndex]) -> Vec<ColumnIndex>,
    ) -> Result<Self, Error> {
        let formula = Formula::new(regression, schema)?;
        let book = Rulebook::new(schema, &[], |_| true)?;
        let reaches = |own: &&Departure| {
            own.sign.is_none()
                && own.shift != 0.0
                && formula.columns.iter().any(|&column| book.ties(column, own.column))
        };
        let shifts =
            departures.iter().filter(reaches).map(|own| (schema.columns[own.column].name.clone(), own.shift));
        Ok(Self {
            schema,
            departures,
            by_site: formula.by_site(),
            naive: Formula::naive(regression, schema)
                .map_err(|error| format!("With surrogates in place of gold, {error}.")),
            auxiliaries: auxiliaries(&formula.columns),
            shifts: shifts.collect(),
            formula,
        })
    }

    /// Whether a shift can reach a column that no chain redraws, so that only the model can tell what it does there.
    pub(crate) fn needs_shifted_draws(&self, home: &Home) -> bool {
        !self.shifts.is_empty() && self.formula.columns.iter().any(|&column| (home.is_bound)(column))
    }

    /// A `value` after this `multiple` of its column's assumed shift, which takes it no farther beyond its bounds.
    pub(super) fn shifted(&self, column: ColumnIndex, value: f32, multiple: f64) -> f32 {
        let own = self.departures.iter().find(|own| own.column == column && own.sign.is_none());
        let Some((own, scale)) = own.zip(self.schema.columns[column].scale()).filter(|_| value.is_finite())
        else {
            return value;
        };
        let (value, (low, high)) = (f64::from(value), scale.bounds);
        (value + multiple * own.shift).max(low.min(value)).min(high.max(value)) as f32
    }

    pub(crate) fn scheme(&self) -> Scheme<'_> {
        Scheme::new(
            self.schema,
            Some(&self.formula),
            [&self.formula.columns, &self.auxiliaries],
            self.departures,
        )
    }
}
