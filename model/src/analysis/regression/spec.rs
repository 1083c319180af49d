//! All that both the coordinator and a site derive from one planned regression.

use crate::analysis::design::Formula;
use crate::analysis::frame::SiteContext;
use crate::analysis::smcfcs::FcsModel;
use crate::data::{ColumnIndex, MnarShift, Schema};
use crate::error::Error;
use crate::rules::RuleSet;
use crate::settings::Regression;

/// A planned regression's formulas, auxiliary columns and assumed shifts.
pub(crate) struct RegressionSpec<'m> {
    pub(super) schema: &'m Schema,
    departures: &'m [MnarShift],
    pub(crate) formula: Formula,
    /// The formula with an intercept for each site, unless it has those already.
    pub(super) by_site: Option<Formula>,
    /// The formula with surrogates in place of gold columns, or why they cannot stand in.
    pub(crate) naive: Result<Formula, String>,
    auxiliaries: Vec<ColumnIndex>,
    /// The name and the assumed shift of each column whose shift reaches the formula's columns.
    pub(crate) shifts: Vec<(String, f64)>,
}

impl<'m> RegressionSpec<'m> {
    /// `choose_auxiliaries` gives the auxiliary columns for the formula's.
    pub(crate) fn new(
        regression: &Regression,
        schema: &'m Schema,
        departures: &'m [MnarShift],
        choose_auxiliaries: impl FnOnce(&[ColumnIndex]) -> Vec<ColumnIndex>,
    ) -> Result<Self, Error> {
        let formula = Formula::new(regression, schema)?;
        let rulebook = RuleSet::new(schema, &[], |_| true)?;
        let reaches = |departure: &&MnarShift| {
            departure.sign.is_none()
                && departure.shift != 0.0
                && formula.columns.iter().any(|&column| rulebook.links(column, departure.column))
        };
        let shifts = departures
            .iter()
            .filter(reaches)
            .map(|departure| (schema.columns[departure.column].name.clone(), departure.shift));
        Ok(Self {
            schema,
            departures,
            by_site: formula.by_site(),
            naive: Formula::naive(regression, schema)
                .map_err(|error| format!("With surrogates in place of gold, {error}.")),
            auxiliaries: choose_auxiliaries(&formula.columns),
            shifts: shifts.collect(),
            formula,
        })
    }

    /// Whether a shift can reach a column that no chain redraws, so that only the model can tell what it does there.
    pub(crate) fn needs_shifted_imputations(&self, site: &SiteContext) -> bool {
        !self.shifts.is_empty() && self.formula.columns.iter().any(|&column| (site.is_constrained)(column))
    }

    /// An imputed `value` after this `multiple` of its column's assumed shift, which takes it no farther beyond its
    /// bounds.
    pub(super) fn shifted(&self, column: ColumnIndex, value: f32, multiple: f64) -> f32 {
        let departure =
            self.departures.iter().find(|departure| departure.column == column && departure.sign.is_none());
        let Some((departure, scale)) =
            departure.zip(self.schema.columns[column].scale()).filter(|_| value.is_finite())
        else {
            return value;
        };
        let (value, (low, high)) = (f64::from(value), scale.bounds);
        (value + multiple * departure.shift).max(low.min(value)).min(high.max(value)) as f32
    }

    /// The chained equations that impute compatibly with this regression.
    pub(crate) fn fcs_model(&self) -> FcsModel<'_> {
        FcsModel::new(
            self.schema,
            Some(&self.formula),
            [&self.formula.columns, &self.auxiliaries],
            self.departures,
        )
    }
}
