//! Which of a file's first records names the columns, in formats that allow titles above it.

use std::collections::HashSet;

use anyhow::Result;
use htree_support::mistake;

use super::headless::is_a_row;
use super::record::Record;
use super::subheading;
use crate::read::cell::Cells;
use crate::read::fault::RecordFault;
use crate::read::format::Records;
use crate::read::table_file::TableFile;

const SAMPLE_RECORDS: usize = 200;
/// A sample of long records ends early, at this size, once it has the fewest.
const SAMPLE_BYTES: usize = 1 << 20;
const FEWEST_RECORDS: usize = 10;

/// The record that names the columns.
pub(crate) struct HeaderRecord {
    pub(crate) line: u64,
    pub(crate) cells: Vec<String>,
    /// The lines below it that describe the columns.
    pub(crate) subheadings: Vec<u64>,
}

/// A file's first records.
pub(crate) struct FirstRecords {
    pub(crate) records: Vec<Record>,
    /// What cut them short, and on which line.
    fault: Option<(u64, RecordFault)>,
}

impl FirstRecords {
    /// Reads the first records of a `file`, and keeps none above `header_line`.
    pub(crate) fn take(mut file: impl Records, header_line: Option<u64>) -> Self {
        let (mut records, mut fault, mut size) = (Vec::new(), None, 0);
        let (mut cells, mut comments) = (Cells::default(), 0);
        while records.len() < comments + SAMPLE_RECORDS
            && (size < SAMPLE_BYTES || records.len() < FEWEST_RECORDS)
        {
            let line = file.line();
            cells.truncate(0);
            match file.next(&mut cells) {
                Ok(true) if header_line.is_some_and(|header| line < header) => continue,
                Ok(true) if cells.is_blank_from(0) => {}
                Ok(true) => {
                    let text = |cell| String::from_utf8_lossy(cells.bytes(cell)).into_owned();
                    let record = Record { line, cells: (0..cells.len()).map(text).collect() };
                    if comments == records.len() && record.is_comment() {
                        comments += 1;
                        size += cells.len() * size_of::<String>();
                    }
                    records.push(record);
                }
                Ok(false) => break,
                Err(found) => {
                    fault = Some((line, found));
                    break;
                }
            }
            size += cells.text.len();
        }
        Self { records, fault }
    }

    /// R's `write.table` starts each row with its name, and puts no heading over those. This supplies an empty one.
    pub(crate) fn heed_row_names(&mut self) {
        let Some((header, rows @ [_, _, ..])) = self.records.split_first_mut() else { return };
        let mut names = HashSet::new();
        let has_names =
            rows.iter().all(|row| row.cells.len() == header.extent() + 1 && names.insert(&row.cells[0]))
                && rows.iter().any(|row| row.extent() > header.cells.len());
        // Otherwise it may be the last heading that is missing. R names rows by their numbers, unless it is told to do otherwise.
        if has_names && rows.iter().all(|row| row.cells[0].parse::<u64>().is_ok()) {
            header.cells.insert(0, String::new());
        }
    }

    /// The likeliest header, and the records below it.
    pub(crate) fn split(&self) -> Option<(&Record, &[Record])> {
        self.records.get(header_among(&self.records)..)?.split_first()
    }

    /// The header, less its empty cells at the end. It is the first record if the user gave its line.
    pub(crate) fn into_header(self, input: &TableFile) -> Result<HeaderRecord> {
        let (path, is_line_given) = (&input.path, input.header_line.is_some());
        let Self { mut records, fault } = self;
        let at = if is_line_given { 0 } else { header_among(&records) };
        if let Some((line, fault)) =
            fault.filter(|_| records.get(at).is_none_or(|header| header.extent() < 2))
        {
            return Err(fault.explain(&path.display(), &[], line));
        }
        let path = path.display();
        if records.is_empty() {
            return Err(mistake!(
                "{path} is empty; a table needs a header line that names its columns, and rows below it"
            ));
        }
        let mut below = records.split_off(at + 1);
        let described = if input.conventions.is_unscreened() || input.is_cellwise {
            0
        } else {
            subheading::count(&below)
        };
        let subheadings = below.drain(..described).map(|record| record.line).collect();
        let mut header = records.swap_remove(at);
        let is_row = || {
            !input.conventions.is_unscreened()
                && is_a_row(&header.cells, below.iter().map(|record| &record.cells[..]))
        };
        if !is_line_given && (header.is_mostly_numbers() || is_row()) {
            return Err(mistake!(
                "{path}, line {0}: this should be the header, but it looks like a patient's row; add a line of column names above it, or give --header-line {0} if these are the names",
                header.line
            ));
        }
        header.cells.truncate(header.extent());
        Ok(HeaderRecord { line: header.line, cells: header.cells, subheadings })
    }
}

/// The place of the likeliest header among some `records`.
fn header_among(records: &[Record]) -> usize {
    let comments = comment_count(records);
    comments + title_count(&records[comments..])
}

/// How many records at the start are comments. The last that begins with `#` is the header, unless the next one can be.
fn comment_count(records: &[Record]) -> usize {
    // Below several comments, a line such as `#1` is one more.
    let has_several = matches!(records, [first, second, ..] if first.is_comment() && second.is_comment());
    let is_marked =
        |record: &&Record| record.is_comment() || (has_several && record.cells[0].starts_with('#'));
    let (marked, rest) = records.split_at(records.iter().take_while(is_marked).count());
    let Some((next, below)) = rest.split_first().filter(|_| !marked.is_empty()) else { return 0 };
    let can_be_header = match marked {
        // `#` and `#id` are headings, which a line of descriptions may follow.
        [only] => {
            only.cells[0].starts_with("# ") && next.is_text() && below.iter().any(|record| !record.is_text())
        }
        _ => !next.is_mostly_numbers(),
    };
    let is_header = can_be_header && !is_a_row(&next.cells, below.iter().map(|record| &record.cells[..]));
    marked.len() - usize::from(!is_header)
}

/// How many records at the start are titles: those of one cell, remarks, and narrow ones above a wide one without numbers.
fn title_count(records: &[Record]) -> usize {
    let is_remark = |record: &Record| {
        record.filled().count() < 2
            || (record.cells[0].starts_with('#')
                && record.cells.len() != records[records.len() - 1].cells.len())
    };
    let mut extents: Vec<usize> = records.iter().map(Record::extent).collect();
    extents.sort_unstable();
    let usual = extents.get(extents.len() / 2).copied().unwrap_or(0);
    let Some(first) = records
        .iter()
        .position(|record| !is_remark(record))
        .filter(|_| usual > 1 || records[0].cells.len() > 1)
    else {
        return 0;
    };
    let wide =
        records.iter().position(|record| !is_remark(record) && record.extent() >= usual).unwrap_or(first);
    let is_clearly_header = records[wide].is_text()
        && (2 * records[first].extent() <= usual
            || records[wide + 1..].iter().any(|record| !record.is_text()));
    if is_clearly_header { wide } else { first }
}
