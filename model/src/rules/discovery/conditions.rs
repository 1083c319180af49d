//! Discovery of columns that are never recorded for some categories of another.

use fixedbitset::FixedBitSet;
use rayon::prelude::*;

use crate::data::{Column, ColumnIndex, PerColumn, Rows, Rule, RuleKind, Schema};
use crate::rules::parser::{written_label, written_name};

/// One category without any value must have this many rows, and so must all the others together.
const MANY_ROWS: usize = 20;
/// A rarer category joins it if it has this many rows, and would be without values by chance with a
/// probability of at most [`MAX_P_VALUE`].
const SOME_ROWS: usize = 5;
const MAX_P_VALUE: f64 = 0.01;
/// More than this share of the other categories' rows must have a value.
const MIN_RECORDED_SHARE: f64 = 0.5;
/// A column with more categories than this is not tried as a gate.
const MAX_CATEGORIES: usize = 100;
/// Another column lacks the same block of rows if it is blank in this share of them, and in at most the rest of that share of the others.
const MIN_SHARED_BLANKS: f64 = 0.8;
/// A rule may join this many conditions, because a visit and a form may both decide.
const MAX_CONDITIONS: usize = 2;

/// A categorical column that may decide whether other columns apply.
struct Gate<'s> {
    index: ColumnIndex,
    column: &'s Column,
    /// The rows that hold each category.
    holders: Vec<FixedBitSet>,
    /// Whether the column says which form a row belongs to, so that its rules need no proof.
    is_of_forms: bool,
}

/// The categories of a gate under which a column is never recorded, and the number of their rows.
struct Exclusion<'g> {
    gate: &'g Gate<'g>,
    is_closed: Vec<bool>,
    rows: usize,
}

impl<'s> Gate<'s> {
    /// The categories under which a column is plainly never `recorded`, judged by the rows that are still
    /// `open`.
    fn exclusion(&'s self, recorded: &FixedBitSet, open: &FixedBitSet) -> Option<Exclusion<'s>> {
        let is_blank = Vec::from_iter(self.holders.iter().map(|holders| holders.is_disjoint(recorded)));
        if !is_blank.contains(&true) {
            return None;
        }
        let rows = Vec::from_iter(self.holders.iter().map(|holders| holders.intersection_count(open)));
        let total = |is_counted: &dyn Fn(usize) -> bool| -> usize {
            (0..rows.len()).filter(|&category| is_counted(category)).map(|category| rows[category]).sum()
        };
        let values =
            self.holders.iter().map(|holders| holders.intersection_count(recorded)).sum::<usize>() as f64;
        let rate = values / total(&|category| !is_blank[category]).max(1) as f64;
        let is_telling = |rows: usize| {
            self.is_of_forms || (rows >= SOME_ROWS && (1.0 - rate).powf(rows as f64) <= MAX_P_VALUE)
        };
        let is_closed = Vec::from_iter((0..rows.len()).map(|category| {
            is_blank[category] && (is_telling(rows[category]) || rows[category] >= MANY_ROWS)
        }));
        let (closed, others) =
            (total(&|category| is_closed[category]), total(&|category| !is_closed[category]));
        let is_plain = (0..rows.len()).any(|category| is_closed[category] && rows[category] >= MANY_ROWS)
            && others >= MANY_ROWS
            && values > MIN_RECORDED_SHARE * others as f64;
        (is_plain || (self.is_of_forms && closed > 0 && values > 0.0)).then_some(Exclusion {
            gate: self,
            is_closed,
            rows: closed,
        })
    }
}

impl Exclusion<'_> {
    /// The rows that it leaves out, among those that are still `open`.
    fn closed_rows(&self, open: &FixedBitSet) -> FixedBitSet {
        let closed = self.gate.holders.iter().zip(&self.is_closed).filter(|&(_, &is_closed)| is_closed);
        &closed.fold(FixedBitSet::with_capacity(open.len()), |rows, (holders, _)| &rows | holders) & open
    }

    /// Whether its rows are only the smaller part of a `column`'s blanks, and lie in a block of those: one that lacks another column too, or is a stretch of the table.
    /// The blanks then have another cause, such as the pilot phase of a trial, and the gate merely goes along with that.
    fn is_incidental(
        &self,
        column: ColumnIndex,
        recorded: &PerColumn<FixedBitSet>,
        open: &FixedBitSet,
    ) -> bool {
        let (values, gate, closed) = (&recorded[column], &recorded[self.gate.index], self.closed_rows(open));
        let mut unexplained = open.clone();
        unexplained.difference_with(&(values | &closed));
        // Where the gate itself is skipped, so is all that it opens.
        if values.is_subset(gate) {
            unexplained.intersect_with(gate);
        }
        let blank_share = |other: &FixedBitSet, rows: &FixedBitSet| {
            rows.difference_count(other) as f64 / rows.count_ones(..) as f64
        };
        let shares_the_block = |(index, other): (ColumnIndex, &FixedBitSet)| {
            index != column
                && [&closed, &unexplained].iter().all(|rows| blank_share(other, rows) >= MIN_SHARED_BLANKS)
                && blank_share(other, values) <= 1.0 - MIN_SHARED_BLANKS
        };
        let is_in_a_stretch =
            || 2 * closed.ones().filter(|&row| unexplained.contains(row + 1)).count() > self.rows;
        !self.gate.is_of_forms
            && unexplained.count_ones(..) > self.rows
            && (is_in_a_stretch() || recorded.iter_enumerated().any(shares_the_block))
    }

    /// The condition under which the column applies. It names the open categories or the closed ones,
    /// whichever are fewer.
    fn condition(&self) -> String {
        let labels = self.gate.column.labels().unwrap_or_default().iter().zip(&self.is_closed);
        let labels_where = |is_closed: bool| {
            Vec::from_iter(
                labels
                    .clone()
                    .filter(|&(_, &state)| state == is_closed)
                    .map(|(label, _)| written_label(label)),
            )
        };
        let name = written_name(&self.gate.column.name);
        match (&labels_where(false)[..], &labels_where(true)[..]) {
            ([open], _) => format!("{name} == {open}"),
            (_, [closed]) => format!("{name} != {closed}"),
            (open, closed) if open.len() < closed.len() => format!("{name} in [{}]", open.join(", ")),
            (_, closed) => format!("{name} not in [{}]", closed.join(", ")),
        }
    }
}

/// A rule for each column that plainly applies only under some categories of others.
pub(super) fn find(schema: &Schema, rows: &Rows, forms: Option<ColumnIndex>) -> Vec<Rule> {
    let no_rows = FixedBitSet::with_capacity(rows.len());
    let gate = |(index, column): (ColumnIndex, &'_ Column)| {
        let labels = column.labels().filter(|labels| (2..=MAX_CATEGORIES).contains(&labels.len()))?;
        Some((index, vec![no_rows.clone(); labels.len()])).filter(|_| schema.surrogate_of(index).is_none())
    };
    let mut holders = Vec::from_iter(schema.columns.iter_enumerated().filter_map(gate));
    let mut recorded: PerColumn<_> = vec![no_rows.clone(); rows.width()].into();
    for (number, row) in rows.each().enumerate() {
        recorded
            .iter_mut()
            .zip(row)
            .for_each(|(recorded_rows, cell)| recorded_rows.set(number, !cell.is_nan()));
        rows.remarks(number as u32).for_each(|(column, _)| recorded[column].insert(number));
        for (column, by_category) in holders.iter_mut().filter(|(column, _)| row[*column] >= 0.0) {
            if let Some(category_rows) = by_category.get_mut(row[*column] as usize) {
                category_rows.insert(number);
            }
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
        let (index, mut open, mut conditions) = (ColumnIndex(index), no_rows.clone(), Vec::new());
        // A formula applies where its inputs do.
        let is_ruled =
            [RuleKind::Applies, RuleKind::Derived].iter().any(|&kind| schema.has_rule(kind, &column.name));
        if recorded[index].is_full() || is_ruled || schema.surrogate_of(index).is_some() {
            return None;
        }
        open.insert_range(..);
        let others = || gates.iter().filter(|gate| gate.index != index);
        while conditions.len() < MAX_CONDITIONS
            && let Some(best) = others()
                .filter_map(|gate| gate.exclusion(&recorded[index], &open))
                .filter(|exclusion| !exclusion.is_incidental(index, &recorded, &open))
                .max_by_key(|exclusion| (exclusion.gate.is_of_forms, exclusion.rows))
        {
            open.difference_with(&best.closed_rows(&open));
            conditions.push(best.condition());
        }
        (!conditions.is_empty()).then(|| Rule::new(RuleKind::Applies, &column.name, conditions.join(" and ")))
    };
    schema.columns.raw.par_iter().enumerate().filter_map(rule).collect()
}
