//! A private regression's first sum: how many rows are complete, and which columns can say why the others are not.

use super::weights::CompletenessModel;
use crate::analysis::design::Formula;
use crate::data::{ColumnIndex, Schema};
use crate::sums::NoisyTotal;

/// With this share of complete rows, no weights are needed.
const NEARLY_COMPLETE: f64 = 0.95;
/// A column informs the weights only if this share of the rows has it.
const MIN_RECORDED_SHARE: f64 = 0.9;
/// Such a column must also be in more rows than are complete, by so many standard deviations of the noise.
const NOISE_MARGIN: f64 = 3.0;

/// The columns that may inform the weights: the formula's, with a surrogate for each gold one.
pub(super) fn candidates(formula: &Formula, schema: &Schema) -> Vec<ColumnIndex> {
    formula.columns.iter().map(|&column| schema.surrogate_of(column).unwrap_or(column)).collect()
}

/// The length of the sum. It counts the rows that meet `where`, the complete ones, and those that have each candidate.
pub(super) fn len(formula: &Formula) -> usize {
    2 + formula.columns.len()
}

/// Reads from the total the number of patients who meet `where`, and the columns for the weights. The outcome is always
/// among those, since a regression on complete rows is biased only if completeness depends on it.
pub(super) fn absorb(
    formula: &Formula,
    schema: &Schema,
    NoisyTotal { cells, noise }: NoisyTotal,
) -> (f64, Vec<ColumnIndex>) {
    let (eligible, complete, recorded) = (cells[0], cells[1], &cells[2..]);
    let counted = candidates(formula, schema).into_iter().zip(recorded).enumerate();
    let chosen = counted.filter(|&(position, (column, &count))| {
        schema.columns[column].is_recorded()
            && (position == 0
                || count > MIN_RECORDED_SHARE * eligible && count > complete + NOISE_MARGIN * noise)
    });
    let (mut columns, counts): (Vec<ColumnIndex>, Vec<f64>) =
        chosen.map(|(_, column_and_count)| column_and_count).unzip();
    if complete > NEARLY_COMPLETE * counts.into_iter().fold(eligible, f64::min) {
        columns.clear();
    }
    columns.sort();
    columns.dedup();
    ((eligible * (cells.len() as f64).sqrt()).max(1.0), columns)
}

/// Says what the fit assumes, if its rows are only this `share` of those that meet `where`.
pub(super) fn warning(
    formula: &Formula,
    schema: &Schema,
    share: f64,
    completeness: Option<&CompletenessModel>,
) -> Option<String> {
    let names = Vec::from_iter(
        completeness.iter().flat_map(|model| &model.columns).map(|&column| schema.columns[column].name()),
    );
    let assumption = match names.is_empty() {
        true => "It holds if being complete does not depend on the outcome".to_owned(),
        false => format!(
            "They are weighted to stand for the others, which holds if being complete depends only on {}",
            names.join(", ")
        ),
    };
    (share < NEARLY_COMPLETE).then(|| {
        format!(
            "The regression of {:?} uses the complete rows, about {:.0}% of all. {assumption}.",
            formula.name,
            100.0 * share
        )
    })
}
