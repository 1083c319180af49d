//! A private regression's first sum: how many rows are complete, and which columns can say why the others are not.

use super::Formula;
use super::weighting::Weighting;
use crate::data::{ColumnIndex, Schema};
use crate::sums::Noisy;

/// With this share of complete rows, no weights are needed.
const NEARLY_ALL: f64 = 0.95;
/// A term informs the weights if this share of the rows has it.
const MOSTLY: f64 = 0.9;
/// And if more rows have it than are complete, by so many standard deviations of the noise.
const CLEAR: f64 = 3.0;

/// The formula's columns, with a surrogate for each gold one.
pub(super) fn candidates(formula: &Formula, schema: &Schema) -> Vec<ColumnIndex> {
    formula.columns.iter().map(|&own| schema.surrogate_of(own).unwrap_or(own)).collect()
}

/// The rows that meet `where`, the complete ones, and those that have each candidate.
pub(super) fn len(formula: &Formula) -> usize {
    2 + formula.columns.len()
}

/// The patients who meet `where`, and the columns for the weights. The outcome is always among those, since a regression on
/// complete rows is biased only if completeness depends on it.
pub(super) fn absorb(
    formula: &Formula,
    schema: &Schema,
    Noisy { cells, noise }: Noisy,
) -> (f64, Vec<ColumnIndex>) {
    let (eligible, complete, recorded) = (cells[0], cells[1], &cells[2..]);
    let all = candidates(formula, schema).into_iter().zip(recorded).enumerate();
    let chosen = all.filter(|&(place, (column, &count))| {
        schema.columns[column].is_recorded()
            && (place == 0 || count > MOSTLY * eligible && count > complete + CLEAR * noise)
    });
    let (mut columns, counts): (Vec<ColumnIndex>, Vec<f64>) = chosen.map(|own| own.1).unzip();
    if complete > NEARLY_ALL * counts.into_iter().fold(eligible, f64::min) {
        columns.clear();
    }
    columns.sort();
    columns.dedup();
    ((eligible * (cells.len() as f64).sqrt()).max(1.0), columns)
}

/// What the fit assumes, if its rows are only this `share` of those that meet `where`.
pub(super) fn caution(
    formula: &Formula,
    schema: &Schema,
    share: f64,
    weighting: Option<&Weighting>,
) -> Option<String> {
    let names =
        Vec::from_iter(weighting.iter().flat_map(|own| &own.columns).map(|&own| schema.columns[own].name()));
    let assumption = match names.is_empty() {
        true => "It holds if being complete does not depend on the outcome".to_owned(),
        false => format!(
            "They are weighted to stand for the others, which holds if being complete depends only on {}",
            names.join(", ")
        ),
    };
    (share < NEARLY_ALL).then(|| {
        format!(
            "The regression of {:?} uses the complete rows, about {:.0}% of all. {assumption}.",
            formula.name,
            100.0 * share
        )
    })
}
