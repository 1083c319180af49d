//! Tables with one row for each measurement, in which one column holds the results of all tests. Unless the model is told which test a
//! row is of, it would fill a sodium with a creatinine.

use htree_plan::columns::Content;

use super::column::{Reclassification, TableColumn};
use super::identifiers::trait_of;
use super::role::{CODE, ColumnRole, FREE_TEXT, IDENTIFIER};
use crate::profile::{FirstRows, Groups, column_names};
use crate::read::TableIndex;

/// A test is judged if it has so many positive results, and a table if it has so many such tests.
const FEWEST_RESULTS: usize = 8;
const FEWEST_TESTS: usize = 3;
/// The tests' levels, as logarithms, have at least this standard deviation, and this many times that within a test.
const LEAST_SPREAD: f64 = 0.7;
const BETWEEN_OVER_WITHIN: f64 = 2.0;
/// The numbers of tests have no order, so a level jumps from one to the next. Von Neumann's ratio is then near 2, and along a dose near 0.
const LEAST_JUMPINESS: f64 = 1.0;

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn variance(values: &[f64]) -> f64 {
    let centre = mean(values);
    values.iter().map(|value| (value - centre).powi(2)).sum::<f64>() / (values.len() - 1) as f64
}

/// The level of the `results` in each of the `groups` of a column of `tests`, in the order of those; `None` unless the groups set their scale.
fn levels(groups: &Groups, tests: TableIndex, results: TableIndex) -> Option<Vec<f64>> {
    if groups.are_mostly_smaller_than(FEWEST_RESULTS) {
        return None;
    }
    let logarithms =
        |numbers: Vec<f64>| Vec::from_iter(numbers.into_iter().filter(|&number| number > 0.0).map(f64::ln));
    let places = groups.numbers_in(tests).map(|numbers| numbers.first().copied().unwrap_or(0.0));
    let all = places.zip(groups.numbers_in(results).map(logarithms));
    let mut judged = Vec::from_iter(all.filter(|(_, logs)| logs.len() >= FEWEST_RESULTS));
    if judged.len() < FEWEST_TESTS {
        return None;
    }
    judged.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (levels, variances): (Vec<f64>, Vec<f64>) =
        judged.iter().map(|(_, logs)| (mean(logs), variance(logs))).unzip();
    let (between, within) = (variance(&levels).sqrt(), mean(&variances).sqrt());
    (between >= LEAST_SPREAD.max(BETWEEN_OVER_WITHIN * within) && !groups.fix(results)).then_some(levels)
}

fn jumpiness(levels: &[f64]) -> f64 {
    mean(&Vec::from_iter(levels.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)))) / variance(levels)
}

/// Whether a column tells patients or their stays apart, or holds a trait.
fn is_personal(column: &TableColumn) -> bool {
    let is_an_id =
        column.role == ColumnRole::Passed(IDENTIFIER) && column_names::is_of_a_numbered_thing(column.name());
    is_an_id || column.is_of_patients() || trait_of(column).is_some()
}

/// Whether a column's positive values reach over enough of a range for several tests.
fn is_wide(column: &TableColumn) -> bool {
    let logarithms =
        Vec::from_iter(column.values().sorted_sample().into_iter().filter(|&value| value > 0.0).map(f64::ln));
    logarithms.len() > FEWEST_RESULTS && 2.0 * variance(&logarithms).sqrt() > LEAST_SPREAD
}

/// The column that says which quantity each of these `results` is, unless the model gets to know that.
fn unheeded_tests(columns: &[TableColumn], groupings: &[Groups], results: TableIndex) -> Option<TableIndex> {
    let mut found = None;
    for (tests, (column, groups)) in
        (0..).map(TableIndex).zip(columns.iter().zip(groupings)).filter(|&(tests, _)| tests != results)
    {
        let Some(levels) = levels(groups, tests, results) else { continue };
        // A patient's results have a level of their own too.
        let is_of_patients = || {
            let mut others = (0..).map(TableIndex).zip(columns);
            column_names::is_of_a_numbered_thing(column.name())
                || others.any(|(other, column)| is_personal(column) && groups.fix(other))
        };
        match column.role {
            ColumnRole::Modelled(Content::Labels | Content::Codes) => return None,
            ColumnRole::Modelled(_)
                if column.profile.has_fractions || jumpiness(&levels) < LEAST_JUMPINESS => {}
            ColumnRole::Modelled(_) | ColumnRole::Passed(IDENTIFIER | CODE | FREE_TEXT)
                if !is_of_patients() =>
            {
                found = found.or(Some(tests))
            }
            _ => {}
        }
    }
    found
}

/// Passes a column through whose missing values would be filled on the scale of another test.
pub(super) fn pass_mixed_quantities(columns: &mut [TableColumn], first_rows: &FirstRows) {
    if !first_rows.has_numbers() {
        return;
    }
    let groupings =
        Vec::from_iter((0..columns.len()).map(|column| first_rows.grouped_by(TableIndex(column))));
    for results in 0..columns.len() {
        let column = &columns[results];
        let is_open = column.spec.declared.is_none() && !column.spec.is_paired && column.missing_count() > 0;
        if is_open
            && column.role == ColumnRole::Modelled(Content::Numbers)
            && is_wide(column)
            && let Some(tests) = unheeded_tests(columns, &groupings, TableIndex(results))
        {
            let told_by = columns[tests.0].name().to_owned();
            columns[results].role = ColumnRole::Passed("several quantities");
            columns[results].reclassification = Some(Reclassification::Quantities { told_by });
        }
    }
}
