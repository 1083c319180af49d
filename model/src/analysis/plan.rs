//! What the plan's analyses need of the columns, which is asked before and during training.

use super::design::Formula;
use crate::data::{Column, ColumnIndex, MnarShift, Schema, name_key};
use crate::error::Error;
use crate::results::without_categories;
use crate::rules::RuleSet;
use crate::settings::{NotAtRandom, Settings};

/// Fails if a regression that is to be fitted cannot be set up on these columns.
pub(crate) fn check_regressions(schema: &Schema, plan: &Settings) -> Result<(), Error> {
    plan.regressions
        .iter()
        .filter(|regression| plan.privacy.is_none() || regression.private_refusal(plan).is_none())
        .try_for_each(|regression| Formula::new(regression, schema).map(drop))?;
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

/// Fails if a regression on the `current` columns needs imputations of one that the model never saw when it was `trained`. A gold column or a
/// true value can start from its measurements, unless a rule rests on it.
pub(crate) fn check_known_to_model(current: &Schema, trained: &Schema, plan: &Settings) -> Result<(), Error> {
    let rules = RuleSet::new(current, &[], |_| true)?;
    for regression in &plan.regressions {
        let columns = Formula::new(regression, current)?.columns;
        let inputs = rules.derivations(&columns).into_iter().flat_map(|derivation| derivation.inputs);
        let is_unknown = |&column: &ColumnIndex| {
            !trained.columns.get(column).is_some_and(Column::is_recorded)
                && (current.stand_in(column).is_none() || rules.binds(column))
        };
        if let Some(column) = columns.iter().copied().chain(inputs).find(is_unknown) {
            return Err(Error::Unusable(format!(
                "the regression of {:?} needs {:?}, of which the model saw no value when it was trained; leave it out, or train again by `coordinator next`",
                regression.outcome, current.columns[column].name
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
        let term = (1..formula.len()).chain([0]).find(|&term| is_target(&formula.terms[term].name));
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

/// The columns of the regressions, and those that are missing not at random.
pub(crate) fn analysed_columns(schema: &Schema, shifts: &[MnarShift], plan: &Settings) -> Vec<ColumnIndex> {
    let formulas = plan.regressions.iter().flat_map(|regression| Formula::new(regression, schema));
    formulas.flat_map(|formula| formula.columns).chain(shifts.iter().map(|shift| shift.column)).collect()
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
