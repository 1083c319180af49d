//! What the plan's analyses need of the columns, which is asked before and during training.

use super::design::Formula;
use crate::data::{ColumnIndex, MnarShift, Schema};
use crate::error::Error;
use crate::roles::Parameters;
use crate::settings::{NotAtRandom, Settings};

/// Fails if a regression that is to be fitted cannot be set up on these columns.
pub(crate) fn check_regressions(schema: &Schema, plan: &Settings) -> Result<(), Error> {
    plan.regressions
        .iter()
        .filter(|regression| plan.privacy.is_none() || regression.private_refusal(plan).is_none())
        .try_for_each(|regression| Formula::new(regression, schema).map(drop))
}

/// The columns of the regressions, and those that are missing not at random.
pub(crate) fn analysed_columns(parameters: &Parameters, plan: &Settings) -> Vec<ColumnIndex> {
    let formulas =
        plan.regressions.iter().flat_map(|regression| Formula::new(regression, &parameters.schema));
    formulas
        .flat_map(|formula| formula.columns)
        .chain(parameters.shifts.iter().map(|shift| shift.column))
        .collect()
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
