//! All that both the coordinator and a site derive from one planned regression.

use std::borrow::Cow;

use super::knots::{Knots, Splines};
use crate::analysis::design::Formula;
use crate::analysis::frame::{AnalysisFrame, SiteContext, WITHOUT_DRAWS};
use crate::analysis::smcfcs::{FcsModel, FcsPurpose, choose_auxiliaries, surrogates};
use crate::analysis::two_phase::ValidationGroups;
use crate::data::{Column, ColumnIndex, MnarShift, RuleKind, Schema};
use crate::error::Error;
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::roles::AnalysisModel;
use crate::rules::{Derivation, RuleSet};
use crate::settings::Regression;

/// A planned regression's formulas, auxiliary columns and assumed shifts.
pub(crate) struct RegressionSpec<'m> {
    pub(super) schema: Cow<'m, Schema>,
    departures: &'m [MnarShift],
    /// The formula as the plan has it.
    pub(super) planned: Formula,
    /// The name of one of its gold columns that no row records yet, if there is one.
    pub(super) unrecorded_gold: Option<String>,
    /// The formula that is fitted. It is the planned one, or while a gold column is not recorded the naive one, from which a pilot is chosen.
    pub(crate) formula: Formula,
    is_raked: bool,
    is_for_curves: bool,
    /// That formula as the raked or the weighted fit has it.
    pub(super) second_formula: Formula,
    /// The column of each row's chance of having been validated.
    pub(super) probability: Option<ColumnIndex>,
    /// The formula with an intercept for each site, unless it has those already.
    pub(super) by_site: Option<Formula>,
    /// The formula with surrogates in place of gold columns, or why they cannot stand in.
    pub(crate) naive: Result<Formula, String>,
    /// The formula's columns, and then those that they are derived from.
    analysed: Vec<ColumnIndex>,
    derivations: Vec<Derivation>,
    auxiliaries: Vec<ColumnIndex>,
    /// The name and the assumed shift of each column whose shift reaches the formula's columns.
    pub(crate) shifts: Vec<(String, f64)>,
    /// A digest of all that decides which recorded values it sums, and how they are scaled.
    pub(crate) digest: Seed,
}

impl<'m> RegressionSpec<'m> {
    /// The spec of a `regression` that has so many imputations. With only one, nothing is drawn, and no auxiliary is of any use.
    pub(super) fn new(
        model: &'m AnalysisModel,
        (regression, probability): (&Regression, Option<&str>),
        knots: &Knots,
        draws: usize,
    ) -> Result<Self, Error> {
        let (analysis_schema, departures) =
            (model.schema().with_true_values(), &model.shared.parameters.shifts);
        let schema = &*analysis_schema;
        let (planned, naive) = (
            Formula::bind(regression, schema, false, &knots[0])?,
            Formula::bind(regression, schema, true, &knots[1]),
        );
        let golds = planned.gold_columns(schema)?;
        let unrecorded_gold =
            golds.iter().map(|&gold| &schema.columns[gold]).find(|gold| !gold.is_recorded());
        let formula = naive.as_ref().ok().filter(|_| unrecorded_gold.is_some()).unwrap_or(&planned).clone();
        let derivations = RuleSet::new(schema, &[], Column::is_recorded)?.derivations(&formula.columns);
        let mut analysed = formula.columns.clone();
        for &input in derivations.iter().flat_map(|derivation| &derivation.inputs) {
            analysed.extend((!analysed.contains(&input)).then_some(input));
        }
        let readings =
            analysed.iter().filter_map(|&column| schema.replicates_of(column)).flat_map(|set| &set.readings);
        let informed = Vec::from_iter(analysed.iter().chain(readings).copied());
        let is_raked =
            unrecorded_gold.is_none() && analysed.iter().any(|&column| schema.surrogate_of(column).is_some());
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
        let columns = formula.columns.iter().chain(naive.iter().flat_map(|naive| &naive.columns));
        let scaling = |&column: &ColumnIndex| {
            (column, schema.columns[column].scale().map(|scale| (scale.mean, scale.unit())))
        };
        Ok(Self {
            digest: Seed::of(&(regression.bare(), Vec::from_iter(columns.map(scaling)), formula.len()))
                .of_numbers(knots.iter().flatten().flatten()),
            departures,
            by_site: formula.by_site(),
            naive: naive.map_err(|error| format!("With surrogates in place of gold, {error}.")),
            auxiliaries: if draws == WITHOUT_DRAWS {
                surrogates(model.schema(), &informed)
            } else {
                choose_auxiliaries(model, &informed)
            },
            shifts: shifts.collect(),
            // A raked fit's variance is a sum of its own.
            second_formula: formula.with_robust_errors(!is_raked),
            probability: probability.filter(|_| is_raked).and_then(|name| schema.find(name)),
            unrecorded_gold: unrecorded_gold.map(|gold| gold.name.clone()),
            is_raked,
            is_for_curves: false,
            analysed,
            derivations,
            planned,
            formula,
            schema: analysis_schema,
        })
    }

    /// This spec as that of a survival analysis, if it `is_for_curves`.
    pub(super) fn for_curves(self, is_for_curves: bool) -> Self {
        Self { is_for_curves, ..self }
    }

    /// Whether the plan gives one of its columns a direction in which it is missing not at random.
    pub(super) fn has_selection_model(&self) -> bool {
        self.departures
            .iter()
            .any(|departure| departure.sign.is_some() && self.analysed.contains(&departure.column))
    }

    /// Whether a `regression` would impute a value at this `site`, or has a surrogate. So it does if it cannot be set up.
    pub(crate) fn imputes_at(model: &'m AnalysisModel, regression: &Regression, site: &SiteContext) -> bool {
        let Ok(spec) = Self::new(model, (regression, None), &Knots::default(), WITHOUT_DRAWS) else {
            return true;
        };
        spec.has_stand_ins()
            || spec.frame(site).missing_cells.iter().any(|missing| missing.position < spec.analysed.len())
    }

    pub(super) fn splines(&self) -> Splines<'_> {
        Splines {
            planned: &self.planned,
            naive: self.naive.as_ref().ok().filter(|naive| naive.columns != self.planned.columns),
        }
    }

    pub(super) fn is_pilot(&self) -> bool {
        self.unrecorded_gold.is_some()
    }

    /// Its columns that are the true values behind repeated readings.
    pub(super) fn true_values(&self) -> impl Iterator<Item = ColumnIndex> {
        self.analysed.iter().copied().filter(|&column| self.schema.replicates_of(column).is_some())
    }

    /// Whether it has gold columns, and so a raked fit.
    pub(crate) fn is_raked(&self) -> bool {
        self.is_raked
    }

    /// Whether the plan says that a column is missing not at random, which no weight allows for.
    fn departs(&self, column: ColumnIndex) -> bool {
        self.departures.iter().any(|departure| departure.column == column && departure.shift != 0.0)
    }

    /// Whether a gold column is missing not at random, so that the raked fit is bound to disagree.
    pub(super) fn shifts_gold(&self) -> bool {
        self.analysed.iter().any(|&column| self.schema.surrogate_of(column).is_some() && self.departs(column))
    }

    /// The positions of the columns that a validation concerns: the gold columns, or in a pilot their surrogates.
    pub(super) fn validated_positions(&self) -> Vec<usize> {
        let is_concerned = |column: ColumnIndex| match self.is_pilot() {
            true => self.schema.is_surrogate(column),
            false => self.schema.surrogate_of(column).is_some(),
        };
        (0..self.analysed.len()).filter(|&position| is_concerned(self.analysed[position])).collect()
    }

    pub(super) fn validation_groups(&self) -> ValidationGroups {
        let columns = [&self.analysed[..], &self.auxiliaries].concat();
        ValidationGroups::new(&self.schema, &self.formula, &columns, &self.validated_positions())
    }

    /// Whether patients' values decide which rows it has, through `where`, `entry`, an expression or a column that does not always apply.
    pub(super) fn depends_on_a_condition(&self) -> bool {
        let is_conditional = |&column: &ColumnIndex| {
            self.schema.has_rule(RuleKind::Applies, self.schema.columns[column].name())
        };
        let naive_columns = self.naive.iter().flat_map(|naive| &naive.columns);
        self.formula.condition.is_some()
            || self.formula.entry.is_some()
            || self.formula.transforms.iter().any(|transform| transform.may_be_undefined())
            || self.formula.columns.iter().chain(naive_columns).any(is_conditional)
    }

    /// A site's frame of the regression's columns and its auxiliaries.
    ///
    /// A survival time or event is not imputed unless it is gold or a rule gives it: no chain could redraw it, and the
    /// model's imputation would weaken the hazard ratios.
    pub(super) fn frame(&self, site: &SiteContext) -> AnalysisFrame {
        let Formula { family, outcome_columns, ref columns, .. } = self.formula;
        let is_known =
            |column: ColumnIndex| self.schema.surrogate_of(column).is_some() || site.is_constrained(column);
        let is_imputed = |position: usize| {
            family != Family::Cox || position >= outcome_columns || is_known(columns[position])
        };
        AnalysisFrame::at_site(site, self.fcs_model().columns, outcome_columns, is_imputed)
    }

    /// Whether a surrogate or a reading stands in the naive fit.
    pub(super) fn has_stand_ins(&self) -> bool {
        self.naive.iter().any(|naive| naive.columns != self.formula.columns)
    }

    /// Whether a shift can reach a column that no chain redraws, so that only the model can tell what it does there.
    pub(crate) fn needs_shifted_imputations(&self, site: &SiteContext) -> bool {
        !self.shifts.is_empty() && self.formula.columns.iter().any(|&column| site.is_constrained(column))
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
        let departs = !self.shifts.is_empty() || self.analysed.iter().any(|&column| self.departs(column));
        let needs_chances = if self.is_raked() {
            self.probability.is_none()
        } else {
            !self.is_pilot() && !departs && self.true_values().next().is_none()
        };
        let (formula, analysed, derivations) =
            (Some(&self.formula), &self.analysed[..], &self.derivations[..]);
        let purpose =
            FcsPurpose { formula, analysed, derivations, needs_chances, is_for_curves: self.is_for_curves };
        FcsModel::new(&self.schema, purpose, &self.auxiliaries, self.departures)
    }
}
