//! What the plan's analyses need of the columns, which is asked before and during training.

use std::collections::BTreeSet;

use super::design::{Formula, names_in_term};
use super::table::TableSpec;
use crate::data::{Column, ColumnIndex, MnarShift, Schema, name_key};
use crate::error::Error;
use crate::results::without_categories;
use crate::rules::{Calculation, RuleSet};
use crate::settings::{BaselineTable, NotAtRandom, PlannedAnalysis, Regression, Settings, Survival};

impl Regression {
    /// The names that may be those of the regression's columns: the outcome, each term and its factors, the event, the entry, the exposure, the
    /// weights, and those in expressions and conditions.
    pub fn columns(&self) -> Vec<String> {
        let in_terms = self.terms.iter().flat_map(|term| names_in_term(term));
        let tested = self.condition.iter().chain(&self.event).flat_map(|text| Calculation::names_in(text));
        let named = [&self.outcome].into_iter().chain(&self.event).chain(self.numeric_columns());
        BTreeSet::from_iter(named.cloned().chain(in_terms).chain(tested)).into_iter().collect()
    }
}

impl BaselineTable {
    /// The names of all columns that the table reads.
    pub fn names(&self) -> Vec<String> {
        let tested = self.condition.iter().flat_map(|text| Calculation::names_in(text));
        self.columns.iter().chain(&self.by).cloned().chain(tested).collect()
    }
}

impl Survival {
    fn formula(&self, schema: &Schema) -> Result<Formula, Error> {
        let formula = Formula::new(&self.regression(), schema).map_err(Self::reworded_error)?;
        match self.by.as_ref().filter(|by| formula.categorical_term(by).is_none()) {
            Some(by) => Err(Error::Unusable(format!(
                "`by` in the survival analysis of {:?} names {by:?}, which is no column of categories; name one, or add a column with the groups",
                self.time
            ))),
            None => Ok(formula),
        }
    }
}

impl PlannedAnalysis {
    /// The columns that it reads. Fails if it cannot be set up on those of the `schema`.
    fn columns(&self, schema: &Schema) -> Result<Vec<ColumnIndex>, Error> {
        match self {
            Self::Regression(regression) => {
                let formula = Formula::new(regression, schema)?;
                formula.check_targets(regression, schema).map(|()| formula.columns)
            }
            Self::Survival(survival) => Ok(survival.formula(schema)?.columns),
            Self::Table(table) => Ok(TableSpec::new(table, schema)?.columns),
        }
    }
}

/// Fails if an analysis that is to be run cannot be set up on these columns.
pub(crate) fn check_analyses(schema: &Schema, plan: &Settings) -> Result<(), Error> {
    let is_refused = |analysis: &PlannedAnalysis| matches!(analysis, PlannedAnalysis::Regression(regression) if plan.privacy.is_some() && regression.private_refusal(plan).is_some());
    plan.analyses()
        .iter()
        .filter(|analysis| !is_refused(analysis))
        .try_for_each(|analysis| analysis.columns(schema).map(drop))?;
    if let Some(name) = &plan.validation.probability {
        let column = schema.find(name).map(|column| &schema.columns[column]);
        if !column.is_some_and(Column::is_continuous) {
            return Err(Error::Unusable(format!(
                "`probability` under [validation] names {name:?}, which no site offers as a column of numbers; correct it, or take the column out of `skip`"
            )));
        }
    }
    wave_target(schema, plan).map(drop)
}

/// Fails if an analysis of the `current` columns needs imputations of one that the model never saw when it was `trained`. A gold column or a
/// true value can start from its measurements, unless a rule rests on it.
pub(crate) fn check_known_to_model(current: &Schema, trained: &Schema, plan: &Settings) -> Result<(), Error> {
    let rules = RuleSet::new(current, &[], |_| true)?;
    for analysis in plan.analyses() {
        let columns = analysis.columns(current)?;
        let inputs = rules.derivations(&columns).into_iter().flat_map(|derivation| derivation.inputs);
        let is_unknown = |&column: &ColumnIndex| {
            !trained.columns.get(column).is_some_and(Column::is_recorded)
                && (current.stand_in(column).is_none() || rules.binds(column))
        };
        if let Some(column) = columns.iter().copied().chain(inputs).find(is_unknown) {
            return Err(Error::Unusable(format!(
                "an analysis needs {:?}, of which the model saw no value when it was trained; leave it out, or train again by `coordinator next`",
                current.columns[column].name
            )));
        }
    }
    Ok(())
}

/// The index of the regression and of its term for which the next rows are validated, if the plan asks for any.
pub(super) fn wave_target(schema: &Schema, plan: &Settings) -> Result<Option<(usize, usize)>, Error> {
    let (Some(_), target) = (plan.validation.next, plan.validation.target.as_deref()) else {
        return Ok(None);
    };
    let is_target = |name: &str| {
        target
            .is_none_or(|target| [name, &without_categories(name)].map(name_key).contains(&name_key(target)))
    };
    for (nth, regression) in plan.regressions.iter().enumerate() {
        let formula = Formula::new(regression, schema)?;
        let has_gold = !formula.gold_columns(schema)?.is_empty();
        // A regression without terms estimates a mean or a prevalence, which is its intercept.
        let term = formula
            .slopes()
            .chain(formula.cuts())
            .chain([0])
            .find(|&term| is_target(&formula.terms[term].name));
        if let Some(term) = term.filter(|_| has_gold) {
            return Ok(Some((nth, term)));
        }
    }
    Err(Error::Unusable(match target {
        Some(target) => format!(
            "`target` under [validation] is {target:?}, but no regression with a gold column has that term; correct it"
        ),
        None => "`next` under [validation] needs a regression with a gold column; add one, or remove the key"
            .into(),
    }))
}

/// The columns of the analyses, and those that are missing not at random.
pub(crate) fn analysed_columns(schema: &Schema, shifts: &[MnarShift], plan: &Settings) -> Vec<ColumnIndex> {
    let columns = plan.analyses().into_iter().flat_map(|analysis| analysis.columns(schema)).flatten();
    columns.chain(shifts.iter().map(|shift| shift.column)).collect()
}

/// The MNAR shifts of the plan. Those that are to be estimated start at zero.
pub(crate) fn planned_shifts(schema: &Schema, plan: &Settings) -> Result<Vec<MnarShift>, Error> {
    let mut shifts: Vec<MnarShift> = Vec::new();
    for (name, assumption) in &plan.not_at_random {
        let unusable = |problem| Error::Unusable(format!("[not_at_random] names {name:?}, {problem}"));
        let column = schema
            .find(name)
            .ok_or_else(|| unusable("which no site offers as a modelled column; correct it in the plan"))?;
        if !schema.columns[column].is_continuous() {
            return Err(unusable(
                "which holds labels; only numbers can be shifted, so remove it there, or list it under `continuous`",
            ));
        }
        if shifts.iter().any(|shift| shift.column == column) {
            return Err(unusable("and does so twice; keep one"));
        }
        shifts.push(match *assumption {
            NotAtRandom::Direction(direction) => {
                MnarShift { column, shift: 0.0, sign: Some(direction.sign()) }
            }
            NotAtRandom::Shift(shift) => MnarShift { column, shift, sign: None },
        });
    }
    Ok(shifts)
}
