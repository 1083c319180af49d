//! Telling a header from a patient's row, whose cells would otherwise be sent as the columns' names.

use std::collections::HashMap;

use crate::read::missing_codes::MissingCodes;
use crate::read::number::{is_number, under_either_mark};

/// What one cell says: for a patient's row if positive, and for a header if negative.
const LIKE_THE_REST: i32 = 3;
const OF_ANOTHER_KIND: i32 = -4;
/// This says less, because the first patient may have a rare category.
const NONE_OF_THE_LABELS: i32 = -2;
/// A column's categories have all been seen if at most one cell in so many is unique.
const UNIQUE_ONE_IN: usize = 10;
/// A cell is like the rest if at least one in so many has its shape.
const ALIKE_ONE_IN: usize = 3;

/// Whether the text has a form of its own, as a number, a date, a code or an address has.
fn is_formed(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_digit() || c == '@')
}

/// `AB-0012` is `AA-9`, and `12 High Street` is `9 Aa Aa`.
fn shape(text: &str) -> Vec<char> {
    let class = |c: char| match c {
        _ if c.is_ascii_digit() => '9',
        _ if c.is_uppercase() => 'A',
        _ if c.is_alphabetic() => 'a',
        _ => c,
    };
    let mut shape: Vec<char> = text.chars().map(class).collect();
    shape.dedup_by(|next, last| next == last && *next != 'A');
    shape
}

/// What a column's `first` cell says, given those `below` it.
fn vote(first: &str, below: &[&str]) -> i32 {
    let missing_codes = MissingCodes::default();
    let cells: Vec<&str> = below.iter().copied().filter(|cell| !missing_codes.contains(cell)).collect();
    if missing_codes.contains(first) || cells.is_empty() {
        return 0;
    }
    let mut counts = HashMap::new();
    cells.iter().for_each(|&cell| *counts.entry(cell).or_insert(0) += 1);
    if counts.contains_key(first) {
        // A ticked box may be exported as its column's name, or as nothing.
        return if counts.len() == 1 && cells.len() < below.len() { 0 } else { LIKE_THE_REST };
    }
    if let Some(number) = under_either_mark(first) {
        // A year or a dose that names a column lies far from the values in it.
        let values = || cells.iter().filter_map(|cell| under_either_mark(cell));
        let (low, high) = (values().fold(f64::MAX, f64::min), values().fold(f64::MIN, f64::max));
        let is_near = low <= high && (low - (high - low)..=high + (high - low)).contains(&number);
        return if is_near { LIKE_THE_REST } else { 0 };
    }
    let first_shape = shape(first);
    if is_formed(first)
        && ALIKE_ONE_IN * cells.iter().filter(|cell| shape(cell) == first_shape).count() >= cells.len()
    {
        LIKE_THE_REST
    } else if cells.iter().all(|cell| is_number(cell) || (is_formed(cell) && !is_formed(first))) {
        OF_ANOTHER_KIND
    } else if UNIQUE_ONE_IN * counts.values().filter(|&&count| count == 1).count() <= cells.len() {
        NONE_OF_THE_LABELS
    } else {
        0
    }
}

/// Whether `first` is more like the records `below` it than like their header.
pub(super) fn is_a_row<'a>(first: &[String], below: impl Iterator<Item = &'a [String]>) -> bool {
    // Files that were joined repeat their header.
    let below: Vec<_> = below.filter(|&record| record != first).collect();
    let vote = |(column, cell): (usize, &String)| {
        vote(cell.trim(), &Vec::from_iter(below.iter().filter_map(|record| Some(record.get(column)?.trim()))))
    };
    let votes: Vec<i32> = first.iter().enumerate().map(vote).collect();
    votes.contains(&LIKE_THE_REST) && votes.iter().sum::<i32>() >= 0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn begins_with_a_row(first: &str, line: fn(usize) -> String) -> bool {
        let cells = |line: &str| line.split(',').map(String::from).collect::<Vec<_>>();
        let below: Vec<_> = (1..60).map(|row| cells(&line(row))).collect();
        is_a_row(&cells(first), below.iter().map(Vec::as_slice))
    }

    #[test]
    fn a_patients_row_is_told_from_names() {
        type Case = (&'static str, &'static str, fn(usize) -> String);
        let cases: [Case; 7] = [
            ("Farville,F", "town,sex", |row| {
                format!("{},{}", ["Northby", "Southby"][row % 2], ["F", "M", "M"][row % 3])
            }),
            ("AB-0077,1999-12-31", "icd10,seen", |row| format!("CD-{row},2024-03-{:02}", 1 + row % 28)),
            ("ann@x.org,9 Low Road", "Mail,Address 1", |row| {
                format!("{}@y.org,{row} High Street", "b".repeat(row))
            }),
            ("x,NA,50.5", "group,Na,2019", |row| format!("{},{},{row}", ["x", "y"][row % 2], 130 + row)),
            ("unknown,F,33.5", "age,sex,1", |row| format!("{row},{},{row}", ["F", "M"][row % 2])),
            ("asthma,copd,F", "asthma,copd,sex", |row| ["asthma,,F", ",copd,M"][row % 2].into()),
            ("a,1", "name,value", |row| if row == 30 { "name,value".into() } else { format!("a,{row}") }),
        ];
        for (row, header, line) in cases {
            assert!(begins_with_a_row(row, line), "{row}");
            assert!(!begins_with_a_row(header, line), "{header}");
        }
    }
}
