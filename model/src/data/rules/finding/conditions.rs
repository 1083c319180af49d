//! Columns that are never recorded for some labels of another.

use fixedbitset::FixedBitSet;
use rayon::prelude::*;

use crate::data::rules::syntax::{written_label, written_name};
use crate::data::{Column, ColumnIndex, PerColumn, Rows, Rule, RuleKind, Schema};

/// One label without any value must have so many rows, and so must all the others together.
const MANY_ROWS: usize = 20;
/// A rarer label joins it if it has so many, and all its cells would be gaps by chance no more often than this.
const SOME_ROWS: usize = 5;
const BY_CHANCE: f64 = 0.01;
/// The share of the other rows that must have a value.
const MOST: f64 = 0.5;
const MOST_LABELS: usize = 100;
/// A visit and a form may both decide.
const MOST_CONDITIONS: usize = 2;

/// A column of labels, as the rows that hold each.
struct Gate<'s> {
    index: ColumnIndex,
    column: &'s Column,
    holders: Vec<FixedBitSet>,
    is_of_forms: bool,
}

/// The labels of a gate under which a column is never recorded, and their rows.
struct Closure<'g> {
    gate: &'g Gate<'g>,
    is_closed: Vec<bool>,
    rows: usize,
}

impl<'s> Gate<'s> {
    /// Among the rows that are still `open`.
    fn closure(&'s self, recorded: &FixedBitSet, open: &FixedBitSet) -> Option<Closure<'s>> {
        let is_blank = Vec::from_iter(self.holders.iter().map(|own| own.is_disjoint(recorded)));
        if !is_blank.contains(&true) {
            return None;
        }
        let rows = Vec::from_iter(self.holders.iter().map(|own| own.intersection_count(open)));
        let total = |is_counted: &dyn Fn(usize) -> bool| -> usize {
            (0..rows.len()).filter(|&own| is_counted(own)).map(|own| rows[own]).sum()
        };
        let values = self.holders.iter().map(|own| own.intersection_count(recorded)).sum::<usize>() as f64;
        let rate = values / total(&|label| !is_blank[label]).max(1) as f64;
        let is_telling = |rows: usize| {
            self.is_of_forms || (rows >= SOME_ROWS && (1.0 - rate).powf(rows as f64) <= BY_CHANCE)
        };
        let is_closed = Vec::from_iter(
            (0..rows.len()).map(|own| is_blank[own] && (is_telling(rows[own]) || rows[own] >= MANY_ROWS)),
        );
        let (closed, others) = (total(&|label| is_closed[label]), total(&|label| !is_closed[label]));
        let is_plain = (0..rows.len()).any(|label| is_closed[label] && rows[label] >= MANY_ROWS)
            && others >= MANY_ROWS
            && values > MOST * others as f64;
        (is_plain || (self.is_of_forms && closed > 0 && values > 0.0)).then_some(Closure {
            gate: self,
            is_closed,
            rows: closed,
        })
    }
}

impl Closure<'_> {
    /// It names the open labels or the closed ones, whichever are fewer.
    fn condition(&self) -> String {
        let labels = self.gate.column.labels().unwrap_or_default().iter().zip(&self.is_closed);
        let those = |is_closed: bool| {
            Vec::from_iter(labels.clone().filter(|own| *own.1 == is_closed).map(|own| written_label(own.0)))
        };
        let name = written_name(&self.gate.column.name);
        match (&those(false)[..], &those(true)[..]) {
            ([open], _) => format!("{name} == {open}"),
            (_, [closed]) => format!("{name} != {closed}"),
            (open, closed) if open.len() < closed.len() => format!("{name} in [{}]", open.join(", ")),
            (_, closed) => format!("{name} not in [{}]", closed.join(", ")),
        }
    }
}

pub(super) fn find(schema: &Schema, rows: &Rows, forms: Option<ColumnIndex>) -> Vec<Rule> {
    let none = FixedBitSet::with_capacity(rows.len());
    let gate = |(index, column): (ColumnIndex, &'_ Column)| {
        let labels = column.labels().filter(|labels| (2..=MOST_LABELS).contains(&labels.len()))?;
        Some((index, vec![none.clone(); labels.len()])).filter(|_| schema.surrogate_of(index).is_none())
    };
    let mut holders = Vec::from_iter(schema.columns.iter_enumerated().filter_map(gate));
    let mut recorded: PerColumn<_> = vec![none.clone(); rows.width()].into();
    for (number, row) in rows.each().enumerate() {
        recorded.iter_mut().zip(row).for_each(|(own, cell)| own.set(number, !cell.is_nan()));
        rows.remarks(number as u32).for_each(|(column, _)| recorded[column].insert(number));
        for (column, labels) in holders.iter_mut().filter(|own| row[own.0] >= 0.0) {
            labels.get_mut(row[*column] as usize).into_iter().for_each(|own| own.insert(number));
        }
    }
    let gate = |(index, holders)| Gate {
        index,
        column: &schema.columns[index],
        holders,
        is_of_forms: forms == Some(index),
    };
    let gates = Vec::from_iter(holders.into_iter().map(gate));

    let rule = |(index, column): (usize, &Column)| {
        let (index, mut open, mut conditions) = (ColumnIndex(index), none.clone(), Vec::new());
        // A formula applies where its inputs do.
        let is_ruled =
            [RuleKind::Applies, RuleKind::Derived].iter().any(|&kind| schema.has_rule(kind, &column.name));
        if recorded[index].is_full() || is_ruled || schema.surrogate_of(index).is_some() {
            return None;
        }
        open.insert_range(..);
        let others = || gates.iter().filter(|gate| gate.index != index);
        while conditions.len() < MOST_CONDITIONS
            && let Some(best) = others()
                .filter_map(|gate| gate.closure(&recorded[index], &open))
                .max_by_key(|own| (own.gate.is_of_forms, own.rows))
        {
            for (holders, &is_closed) in best.gate.holders.iter().zip(&best.is_closed) {
                if is_closed {
                    open.difference_with(holders);
                }
            }
            conditions.push(best.condition());
        }
        (!conditions.is_empty()).then(|| Rule::new(RuleKind::Applies, &column.name, conditions.join(" and ")))
    };
    schema.columns.raw.par_iter().enumerate().filter_map(rule).collect()
}
