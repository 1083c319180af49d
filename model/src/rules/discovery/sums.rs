//! Discovery of columns that are the sum of others, and of sets of 0/1 columns with exactly one 1.

use rayon::prelude::*;

use super::sample::spread_rows;
use crate::data::{Column, ColumnIndex, Rows, Rule, RuleKind, Schema};
use crate::rules::parser::written_name;
use crate::rules::resolver::codes;

/// The limits on rows, columns and parts bound the search, whose cost grows with the square of the columns.
const MAX_ROWS: usize = 1500;
const MAX_SEARCHED_COLUMNS: usize = 256;
const MAX_PARTS: usize = 60;
/// A sum must hold in this many rows in which it is not zero.
const MIN_ROWS: usize = 20;
/// The rows in which a sum fails may be at most this share of those in which it holds.
const MAX_FAILING_SHARE: f64 = 0.01;
/// A part may exceed what is left of its total in this share of the rows in which it is not zero.
const MAX_EXCEEDING_SHARE: f64 = 5.0 * MAX_FAILING_SHARE;
/// The rounding error of a part, as a share of the total. A cell has 24 bits.
const ROUNDING: f64 = 1e-6;
/// A part must take at least this share off the variance of what is left.
const MIN_GAIN: f64 = 1e-3;

/// A column as numbers, with NaN for missing values.
struct NumericColumn<'s> {
    name: &'s str,
    values: Vec<f64>,
    /// Whether a formula gives it already.
    is_derived: bool,
}

/// What is left of a total, row by row, once some parts are taken away.
struct Remainder<'s> {
    total: &'s [f64],
    parts: Vec<&'s NumericColumn<'s>>,
    values: Vec<f64>,
}

fn variance(values: impl Iterator<Item = f64>) -> f64 {
    let (count, sum, squares) = values.fold((0.0, 0.0, 0.0), |(count, sum, squares), value| {
        (count + 1.0, sum + value, squares + value * value)
    });
    squares / count - (sum / count) * (sum / count)
}

impl<'s> Remainder<'s> {
    fn new(total: &'s [f64], parts: Vec<&'s NumericColumn<'s>>) -> Self {
        let rest =
            |(row, total): (usize, &f64)| total - parts.iter().map(|part| part.values[row]).sum::<f64>();
        Self { values: total.iter().enumerate().map(rest).collect(), total, parts }
    }

    fn with(&self, part: &'s NumericColumn<'s>) -> Self {
        let values = self.values.iter().zip(&part.values).map(|(rest, value)| rest - value).collect();
        Self { total: self.total, parts: [&self.parts[..], &[part]].concat(), values }
    }

    fn lacks(&self, part: &NumericColumn) -> bool {
        !self.parts.iter().any(|taken| taken.name == part.name)
    }

    /// The pairs of what is left and of the `part`, in the rows that have both.
    fn beside<'p>(&'p self, part: &'p NumericColumn) -> impl Iterator<Item = (f64, f64)> + 'p {
        self.values
            .iter()
            .copied()
            .zip(part.values.iter().copied())
            .filter(|(rest, value)| !(rest + value).is_nan())
    }

    /// Whether what is left has room for the `part`, in nearly all rows in which that is not zero.
    fn has_room(&self, part: &NumericColumn) -> bool {
        let allowed = MAX_FAILING_SHARE * self.values.len() as f64;
        let excess = self
            .beside(part)
            .filter(|&(rest, value)| value > 0.0 && value - rest > ROUNDING * value.max(1.0));
        let excess = excess.take(allowed as usize + 1).count() as f64;
        excess <= allowed
            && (excess == 0.0
                || excess
                    <= MAX_EXCEEDING_SHARE
                        * self.beside(part).filter(|&(_, value)| value != 0.0).count() as f64)
    }

    /// Whether two parts or more add up to the total in nearly all rows, and in enough.
    fn is_exact(&self) -> bool {
        let rows = || self.values.iter().zip(self.total).filter(|(rest, _)| !rest.is_nan());
        let is_off = |(rest, total): &(&f64, &f64)| {
            rest.abs() > ROUNDING * self.parts.len() as f64 * total.abs().max(1.0)
        };
        let telling = rows().filter(|row| !is_off(row)).filter(|&(_, &total)| total != 0.0).count();
        self.parts.len() >= 2
            && telling >= MIN_ROWS
            && rows().filter(is_off).count() as f64 <= MAX_FAILING_SHARE * telling as f64
    }
}

/// The rule that derives `column` from the `parts`, which are joined by `sign` and follow `first` if that is
/// given.
fn formula(column: &str, first: Option<&str>, sign: &str, parts: &[&NumericColumn]) -> Rule {
    let mut names = Vec::from_iter(parts.iter().map(|part| written_name(part.name)));
    names.sort();
    let terms = Vec::from_iter(first.map(String::from).into_iter().chain(names));
    Rule::new(RuleKind::Derived, column, terms.join(sign))
}

/// Finds the parts of `total` by forward selection: it takes away the part that leaves the least variance,
/// until none helps. If the parts are taken to be `positive`, most wrong ones are ruled out by their size.
fn parts_of<'s>(
    total: &'s NumericColumn,
    columns: &'s [NumericColumn<'s>],
    positive: bool,
) -> Option<Remainder<'s>> {
    let mut rest = Remainder::new(&total.values, Vec::new());
    let mut candidates = Vec::from_iter(columns.iter().filter(|series| series.name != total.name));
    // A copy would explain all, and hide the parts.
    candidates.retain(|series| rest.beside(series).any(|(total, part)| total != part));
    while rest.parts.len() < MAX_PARTS {
        candidates.retain(|series| rest.lacks(series) && (!positive || rest.has_room(series)));
        let variance_left = |part: &NumericColumn| {
            variance(rest.beside(part).map(|(rest, value)| rest - value))
                / variance(rest.beside(part).map(|(rest, _)| rest))
        };
        let scored = candidates
            .iter()
            .filter(|series| rest.beside(series).nth(MIN_ROWS - 1).is_some())
            .map(|series| (variance_left(series), *series));
        match scored
            .filter(|&(share, _)| share < 1.0 - MIN_GAIN)
            .min_by(|(left, _), (right, _)| left.total_cmp(right))
        {
            Some((_, part)) => rest = rest.with(part),
            None => break,
        }
    }
    // An early choice may have been a mere likeness of the total.
    let without = |skipped: usize| {
        let parts =
            rest.parts.iter().enumerate().filter(|&(place, _)| place != skipped).map(|(_, &part)| part);
        Remainder::new(&total.values, parts.collect())
    };
    (0..=rest.parts.len()).rev().map(without).find(Remainder::is_exact)
}

/// The rule that `total` is a sum of other columns, if it is one.
fn sum_rule(total: &NumericColumn, columns: &[NumericColumn]) -> Option<Rule> {
    let has_negatives = columns.iter().any(|series| series.values.iter().any(|&value| value < 0.0));
    let rest = parts_of(total, columns, true)
        .or_else(|| has_negatives.then(|| parts_of(total, columns, false))?)?;
    Some(formula(total.name, None, " + ", &rest.parts))
}

/// A rule for each set of 0/1 columns with exactly one 1: its commonest column is what the others leave of 1.
fn one_hot_rules(columns: &[NumericColumn]) -> Vec<Rule> {
    let ones = |series: &NumericColumn| series.values.iter().filter(|&&value| value == 1.0).count();
    let is_binary = |series: &&NumericColumn| {
        series.values.iter().all(|value| [0.0, 1.0].contains(value) || value.is_nan())
    };
    let mut free = Vec::from_iter(
        columns.iter().filter(is_binary).filter(|series| !series.is_derived && ones(series) > 0),
    );
    free.sort_by_key(|series| std::cmp::Reverse(ones(series)));
    let (whole, mut rules) = (vec![1.0; columns.first().map_or(0, |series| series.values.len())], Vec::new());
    while !free.is_empty() {
        let mut rest = Remainder::new(&whole, vec![free.remove(0)]);
        for part in &free {
            if rest.has_room(part) && rest.beside(part).any(|(_, value)| value == 1.0) {
                rest = rest.with(part);
            }
        }
        // Two columns that are nearly constant add up to 1 by chance.
        if rest.is_exact() && rest.parts[1..].iter().map(|series| ones(series)).sum::<usize>() >= MIN_ROWS {
            free.retain(|series| rest.lacks(series));
            rules.push(formula(rest.parts[0].name, Some("1"), " - ", &rest.parts[1..]));
        }
    }
    rules
}

/// A rule for each one-hot set of columns, and for each column that is a sum of others.
pub(super) fn find(schema: &Schema, rows: &Rows) -> Vec<Rule> {
    let series_of = |(index, column): (ColumnIndex, &'_ Column)| {
        let codes = match column.labels() {
            Some(labels) => Some(codes(labels)?),
            None => None,
        };
        let value = |row: u32| match (rows.row(row)[index], &codes) {
            (cell, _) if cell.is_nan() || rows.limit(row, index).is_some() => f64::NAN,
            (cell, None) => cell.into(),
            (cell, Some(codes)) => codes.get(cell as usize).copied().unwrap_or(f64::NAN),
        };
        let (name, values) =
            (&*schema.columns[index].name, Vec::from_iter(spread_rows(rows.len(), MAX_ROWS).map(value)));
        let mut recorded = values.iter().filter(|value| !value.is_nan());
        let varies = recorded.next().is_some_and(|first| recorded.any(|value| value != first));
        (varies && schema.surrogate_of(index).is_none()).then(|| NumericColumn {
            name,
            values,
            is_derived: schema.has_rule(RuleKind::Derived, name),
        })
    };
    let columns =
        Vec::from_iter(schema.columns.iter_enumerated().filter_map(series_of).take(MAX_SEARCHED_COLUMNS));
    let mut rules = one_hot_rules(&columns);
    let totals = columns
        .par_iter()
        .filter(|series| !series.is_derived && !rules.iter().any(|rule| rule.column == series.name));
    rules.extend(totals.filter_map(|total| sum_rule(total, &columns)).collect::<Vec<_>>());
    rules
}
