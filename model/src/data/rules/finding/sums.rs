//! Columns that are the sum of others, and sets of 0/1 columns with exactly one 1.

use rayon::prelude::*;

use super::spread;
use crate::data::rules::resolve::codes;
use crate::data::rules::syntax::written_name;
use crate::data::{Column, ColumnIndex, Rows, Rule, RuleKind, Schema};

/// These bound the search, whose cost grows with the square of the columns.
const MOST_ROWS: usize = 1500;
const MOST_COLUMNS: usize = 256;
const MOST_PARTS: usize = 60;
/// A sum must hold in so many rows in which it is not zero, and fail in at most this share as many.
const FEWEST_ROWS: usize = 20;
const SLIPS: f64 = 0.01;
/// A part may exceed what is left of its total in this share of the rows in which it is not zero.
const SLIPS_OF_A_PART: f64 = 5.0 * SLIPS;
/// Of the total. A cell has 24 bits.
const ROUNDING: f64 = 1e-6;
/// A part must take at least this share off the variance of what is left.
const LEAST_GAIN: f64 = 1e-3;

/// A column as numbers, with NaN for gaps.
struct Series<'s> {
    name: &'s str,
    values: Vec<f64>,
    /// Whether a formula gives it already.
    is_derived: bool,
}

/// A total, less some parts.
struct Rest<'s> {
    total: &'s [f64],
    parts: Vec<&'s Series<'s>>,
    values: Vec<f64>,
}

fn variance(values: impl Iterator<Item = f64>) -> f64 {
    let (count, sum, squares) =
        values.fold((0.0, 0.0, 0.0), |own, value| (own.0 + 1.0, own.1 + value, own.2 + value * value));
    squares / count - (sum / count) * (sum / count)
}

impl<'s> Rest<'s> {
    fn new(total: &'s [f64], parts: Vec<&'s Series<'s>>) -> Self {
        let rest =
            |(row, total): (usize, &f64)| total - parts.iter().map(|part| part.values[row]).sum::<f64>();
        Self { values: total.iter().enumerate().map(rest).collect(), total, parts }
    }

    fn with(&self, part: &'s Series<'s>) -> Self {
        let values = self.values.iter().zip(&part.values).map(|(rest, own)| rest - own).collect();
        Self { total: self.total, parts: [&self.parts[..], &[part]].concat(), values }
    }

    fn lacks(&self, part: &Series) -> bool {
        !self.parts.iter().any(|own| own.name == part.name)
    }

    /// What is left and the `part`, in the rows that have both.
    fn beside<'p>(&'p self, part: &'p Series) -> impl Iterator<Item = (f64, f64)> + 'p {
        self.values.iter().copied().zip(part.values.iter().copied()).filter(|own| !(own.0 + own.1).is_nan())
    }

    /// Whether what is left has room for the `part`, in nearly all rows in which that is not zero.
    fn has_room(&self, part: &Series) -> bool {
        let allowed = SLIPS * self.values.len() as f64;
        let excess =
            self.beside(part).filter(|&(rest, own)| own > 0.0 && own - rest > ROUNDING * own.max(1.0));
        let excess = excess.take(allowed as usize + 1).count() as f64;
        excess <= allowed
            && (excess == 0.0
                || excess <= SLIPS_OF_A_PART * self.beside(part).filter(|own| own.1 != 0.0).count() as f64)
    }

    fn is_exact(&self) -> bool {
        let rows = || self.values.iter().zip(self.total).filter(|own| !own.0.is_nan());
        let is_off = |(rest, total): &(&f64, &f64)| {
            rest.abs() > ROUNDING * self.parts.len() as f64 * total.abs().max(1.0)
        };
        let telling = rows().filter(|own| !is_off(own) && *own.1 != 0.0).count();
        self.parts.len() >= 2
            && telling >= FEWEST_ROWS
            && rows().filter(is_off).count() as f64 <= SLIPS * telling as f64
    }
}

/// The formula for one of the columns, given what stands `first` and the `sign` of the `parts`.
fn formula(column: &str, first: Option<&str>, sign: &str, parts: &[&Series]) -> Rule {
    let mut names = Vec::from_iter(parts.iter().map(|part| written_name(part.name)));
    names.sort();
    let terms = Vec::from_iter(first.map(String::from).into_iter().chain(names));
    Rule::new(RuleKind::Derived, column, terms.join(sign))
}

/// Takes away the part that leaves the least variance, until none helps. If the parts are taken to be `positive`,
/// most wrong ones are ruled out by their size.
fn parts_of<'s>(total: &'s Series, all: &'s [Series<'s>], positive: bool) -> Option<Rest<'s>> {
    let mut rest = Rest::new(&total.values, Vec::new());
    let mut candidates = Vec::from_iter(all.iter().filter(|own| own.name != total.name));
    // A copy would explain all, and hide the parts.
    candidates.retain(|own| rest.beside(own).any(|(total, part)| total != part));
    while rest.parts.len() < MOST_PARTS {
        candidates.retain(|own| rest.lacks(own) && (!positive || rest.has_room(own)));
        let left = |part: &Series| {
            variance(rest.beside(part).map(|own| own.0 - own.1))
                / variance(rest.beside(part).map(|own| own.0))
        };
        let scored = candidates
            .iter()
            .filter(|own| rest.beside(own).nth(FEWEST_ROWS - 1).is_some())
            .map(|own| (left(own), *own));
        match scored.filter(|own| own.0 < 1.0 - LEAST_GAIN).min_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((_, part)) => rest = rest.with(part),
            None => break,
        }
    }
    // An early choice may have been a mere likeness of the total.
    let without = |skipped: usize| {
        let parts = rest.parts.iter().enumerate().filter(|own| own.0 != skipped).map(|own| *own.1);
        Rest::new(&total.values, parts.collect())
    };
    (0..=rest.parts.len()).rev().map(without).find(Rest::is_exact)
}

fn sum_rule(total: &Series, all: &[Series]) -> Option<Rule> {
    let has_negatives = all.iter().any(|own| own.values.iter().any(|&value| value < 0.0));
    let rest =
        parts_of(total, all, true).or_else(|| has_negatives.then(|| parts_of(total, all, false))?)?;
    Some(formula(total.name, None, " + ", &rest.parts))
}

/// The commonest of each set is what the others leave.
fn choice_rules(all: &[Series]) -> Vec<Rule> {
    let ones = |own: &Series| own.values.iter().filter(|&&value| value == 1.0).count();
    let is_binary =
        |own: &&Series| own.values.iter().all(|value| [0.0, 1.0].contains(value) || value.is_nan());
    let mut free =
        Vec::from_iter(all.iter().filter(is_binary).filter(|own| !own.is_derived && ones(own) > 0));
    free.sort_by_key(|own| std::cmp::Reverse(ones(own)));
    let (whole, mut rules) = (vec![1.0; all.first().map_or(0, |own| own.values.len())], Vec::new());
    while !free.is_empty() {
        let mut rest = Rest::new(&whole, vec![free.remove(0)]);
        for part in &free {
            if rest.has_room(part) && rest.beside(part).any(|own| own.1 == 1.0) {
                rest = rest.with(part);
            }
        }
        // Two columns that are nearly constant add up to 1 by chance.
        if rest.is_exact() && rest.parts[1..].iter().map(|own| ones(own)).sum::<usize>() >= FEWEST_ROWS {
            free.retain(|own| rest.lacks(own));
            rules.push(formula(rest.parts[0].name, Some("1"), " - ", &rest.parts[1..]));
        }
    }
    rules
}

pub(super) fn find(schema: &Schema, rows: &Rows) -> Vec<Rule> {
    let series = |(index, column): (ColumnIndex, &'_ Column)| {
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
            (&*schema.columns[index].name, Vec::from_iter(spread(rows.len(), MOST_ROWS).map(value)));
        let mut recorded = values.iter().filter(|own| !own.is_nan());
        let varies = recorded.next().is_some_and(|first| recorded.any(|own| own != first));
        (varies && schema.surrogate_of(index).is_none()).then(|| Series {
            name,
            values,
            is_derived: schema.has_rule(RuleKind::Derived, name),
        })
    };
    let all = Vec::from_iter(schema.columns.iter_enumerated().filter_map(series).take(MOST_COLUMNS));
    let mut rules = choice_rules(&all);
    let totals =
        all.par_iter().filter(|own| !own.is_derived && !rules.iter().any(|rule| rule.column == own.name));
    rules.extend(totals.filter_map(|total| sum_rule(total, &all)).collect::<Vec<_>>());
    rules
}
