//! Warning a site that its own validation rows cannot vouch for a gold column's completed values.

use crate::calibration::{Stratum, lacks_validation};
use crate::data::{Field, Layout, Row};
use crate::roles::Parameters;
use crate::site_data::Split;

/// With fewer validation rows, a site cannot tell whether the correction suits it.
const FEWEST_VALIDATED: usize = 10;

pub(super) fn warn_of_unchecked_correction(
    (parameters, layout): (&Parameters, &Layout),
    split: Split,
    gold: &Field,
) -> Option<String> {
    let surrogate = layout.surrogate_of(gold)?;
    let [gold_column, surrogate_column] =
        [gold, surrogate].map(|field| &parameters.schema.columns[field.column]);
    let (gold_name, surrogate_name) = (&gold_column.name, &surrogate_column.name);
    let count = |is_wanted: &dyn Fn(&Row) -> bool| {
        let rows = split.rows().each().filter(|row| !surrogate.is_missing(row) && is_wanted(row));
        rows.fold((0, 0), |(all, validated), row| (all + 1, validated + usize::from(!gold.is_missing(row))))
    };
    let (rows, validated) = count(&|_| true);
    if validated < FEWEST_VALIDATED.min(rows) {
        return (!parameters.keeps_surrogate(gold.index)).then(|| format!(
            "This site has too few validation rows for {gold_name:?} ({validated}), so {surrogate_name:?} is corrected as at the other sites. If it is measured differently here, the corrected values can be worse than the recorded ones; validate at least {FEWEST_VALIDATED} patients."
        ));
    }
    let is_unvalidated = |stratum: &Stratum| {
        let (members, found) = count(&|row| stratum.holds(row[surrogate.column]));
        lacks_validation(found as f64, (members * validated) as f64 / rows.max(1) as f64)
    };
    let Stratum { description, .. } = Stratum::all_of(surrogate_column).into_iter().find(is_unvalidated)?;
    Some(format!(
        "Hardly any of this site's rows with {description} is validated. Unless other sites have validated such rows, nothing shows what {gold_name:?} is in them, and its completed values and draws can be far off there. Validate a random sample of those rows."
    ))
}
