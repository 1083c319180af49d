//! All that both the coordinator and a site derive from one planned regression.

use crate::analysis::design::Formula;
use crate::analysis::frame::{AnalysisFrame, SiteContext};
use crate::analysis::smcfcs::FcsModel;
use crate::data::{ColumnIndex, MnarShift, RuleKind, Schema};
use crate::disclosure::Groups;
use crate::error::Error;
use crate::math::glm::Family;
use crate::math::random::Seed;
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
    /// A digest of all that decides which recorded values it sums, and how they are scaled.
    pub(super) digest: Seed,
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
        let naive = Formula::naive(regression, schema);
        let columns = formula.columns.iter().chain(naive.iter().flat_map(|naive| &naive.columns));
        let scaling = |&column: &ColumnIndex| {
            (column, schema.columns[column].scale().map(|scale| (scale.mean, scale.unit())))
        };
        Ok(Self {
            digest: Seed::of(&(regression, Vec::from_iter(columns.map(scaling)), formula.len())),
            schema,
            departures,
            by_site: formula.by_site(),
            naive: naive.map_err(|error| format!("With surrogates in place of gold, {error}.")),
            auxiliaries: choose_auxiliaries(&formula.columns),
            shifts: shifts.collect(),
            formula,
        })
    }

    /// The groups of patients that the planned fit sets apart, and those of the naive one if there is one.
    pub(super) fn groups(&self) -> Vec<Groups> {
        [&self.formula]
            .into_iter()
            .chain(&self.naive)
            .map(|formula| Groups::new(formula.predictors()))
            .collect()
    }

    /// Whether patients' values decide which rows it has, through `where` or through a column that does not always apply.
    pub(super) fn depends_on_a_condition(&self) -> bool {
        let is_conditional = |&column: &ColumnIndex| {
            self.schema.has_rule(RuleKind::Applies, self.schema.columns[column].name())
        };
        let naive_columns = self.naive.iter().flat_map(|naive| &naive.columns);
        self.formula.condition.is_some()
            || self.formula.columns.iter().chain(naive_columns).any(is_conditional)
    }

    /// A site's frame of the regression's columns and its auxiliaries.
    ///
    /// A survival time or event is not imputed unless it is gold or a rule gives it: no chain could redraw it, and the
    /// model's imputation would weaken the hazard ratios.
    pub(super) fn frame(&self, site: &SiteContext) -> AnalysisFrame {
        let Formula { family, outcome_columns, ref columns, .. } = self.formula;
        let is_known =
            |column: ColumnIndex| self.schema.surrogate_of(column).is_some() || (site.is_constrained)(column);
        let is_imputed = |position: usize| {
            family != Family::Cox || position >= outcome_columns || is_known(columns[position])
        };
        AnalysisFrame::new(site.rows, self.fcs_model().columns, is_imputed)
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
