//! Rows below the header that describe the columns: a survey's questions, labels or units.

use std::collections::HashSet;

use super::record::Record;
use crate::read::missing_codes::MissingCodes;
use crate::read::number::is_number;

/// Qualtrics ends its header with a row of these.
const IMPORT_ID: &str = "{\"ImportId\":";
const MOST_SUBHEADINGS: usize = 2;
const FEWEST_NUMBER_COLUMNS: usize = 2;
const FEWEST_ROWS: usize = 5;

/// Whether `record` has words above the numbers of the `rows`. A patient who was never measured has one phrase for all.
fn describes(record: &Record, rows: &[Record]) -> bool {
    let missing_codes = MissingCodes::default();
    let holds_numbers = |column: usize| {
        let cells = rows.iter().filter_map(|row| Some(row.cells.get(column)?.trim()));
        let cells = Vec::from_iter(cells.filter(|cell| !missing_codes.contains(cell)));
        cells.len() >= FEWEST_ROWS && cells.into_iter().all(is_number)
    };
    let above = record.cells.iter().enumerate().filter(|&(column, _)| holds_numbers(column));
    let above = Vec::from_iter(above.map(|(_, cell)| cell.trim()));
    let words: HashSet<&str> = above.iter().copied().filter(|cell| !missing_codes.contains(cell)).collect();
    record.is_text() && words.len() >= FEWEST_NUMBER_COLUMNS
}

/// How many of the records `below` the header describe the columns.
pub(super) fn count(below: &[Record]) -> usize {
    let is_of_ids =
        |record: &Record| record.cells.iter().all(|cell| cell.is_empty() || cell.starts_with(IMPORT_ID));
    if let Some(last) = below.iter().take(MOST_SUBHEADINGS).position(is_of_ids) {
        return last + 1;
    }
    let rows = below.get(MOST_SUBHEADINGS..).unwrap_or_default();
    below.iter().take(MOST_SUBHEADINGS).take_while(|record| describes(record, rows)).count()
}
