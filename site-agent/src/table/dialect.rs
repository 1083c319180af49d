//! Which character separates cells, and which record is the header.

use anyhow::Result;
use htree_support::mistake;

use super::number::is_number;
use super::source::Source;
use super::splitter::{Cells, Fault, Splitter};

/// Of two that fit equally well the later wins, because commas are also decimal marks.
const SEPARATORS: [u8; 4] = [b',', b'|', b';', b'\t'];
const SAMPLE_RECORDS: usize = 200;

/// A record that is not blank.
pub(super) struct Record {
    pub(super) line: u64,
    pub(super) cells: Vec<String>,
}

impl Record {
    fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| cell.trim()).filter(|cell| !cell.is_empty())
    }

    /// The number of cells, less the empty ones at the end.
    pub(super) fn extent(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1)
    }

    fn is_text(&self) -> bool {
        !self.filled().any(is_number)
    }
}

pub(super) struct Dialect {
    pub(super) separator: u8,
    pub(super) header: Record,
}

/// The first records, and the fault that cut them short, with its line.
type Sample = (Vec<Record>, Option<(u64, Fault)>);

fn sample(source: &Source, separator: u8) -> Result<Sample> {
    let (mut splitter, mut records, mut size) = (Splitter::new(source.text()?, separator), Vec::new(), 0);
    let mut cells = Cells::default();
    while records.len() < SAMPLE_RECORDS && (size < 1 << 20 || records.len() < 10) {
        let line = splitter.line;
        cells.truncate(0);
        match splitter.next(&mut cells) {
            Ok(true) if cells.text.trim_ascii().is_empty() => {}
            Ok(true) => records.push(Record {
                line,
                cells: (0..cells.ends.len())
                    .map(|at| String::from_utf8_lossy(cells.get(at)).into_owned())
                    .collect(),
            }),
            Ok(false) => break,
            Err(fault) => return Ok((records, Some((line, fault)))),
        }
        size += cells.text.len();
    }
    Ok((records, None))
}

/// Skips titles: records of one cell, comments, and narrow records above a wide one without numbers.
fn header(records: &[Record]) -> usize {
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

/// The share of records that have as many cells as the header, in twentieths.
fn fit(records: &[Record]) -> usize {
    let Some((head, body)) = records
        .get(header(records)..)
        .and_then(<[Record]>::split_first)
        .filter(|(head, _)| head.extent() > 1)
    else {
        return 0;
    };
    let matching = body
        .iter()
        .filter(|record| record.cells.len() >= head.extent() && record.extent() <= head.cells.len())
        .count();
    // A header without numbers outranks a first row that only splits at its decimal commas.
    1 + 20 * (1 + matching) / records.len() + if head.is_text() { 10 } else { 0 }
}

/// Excel's `sep=;` line.
fn announced(source: &Source) -> Result<Option<u8>> {
    let (records, _) = sample(source, 0)?;
    let line = records.first().map_or("", |record| &record.cells[0]);
    Ok(line
        .get(..4)
        .filter(|start| start.eq_ignore_ascii_case("sep="))
        .and_then(|_| line.as_bytes().get(4).copied())
        .filter(u8::is_ascii))
}

impl Dialect {
    pub(super) fn sniff(source: &Source, separator: Option<u8>, header_line: Option<u64>) -> Result<Self> {
        let announced = announced(source)?;
        let candidates = separator.or(announced).map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
        let mut best: Option<((usize, usize), u8, Vec<Record>, _)> = None;
        for separator in candidates {
            let (mut records, fault) = sample(source, separator)?;
            records.retain(|record| header_line.is_none_or(|line| record.line >= line));
            if announced.is_some() && header_line.is_none() && !records.is_empty() {
                records.remove(0);
            }
            let rank = (fit(&records), records.get(header(&records)).map_or(0, Record::extent));
            if best.as_ref().is_none_or(|(best, ..)| rank.0 > 0 && rank >= *best) {
                best = Some((rank, separator, records, fault));
            }
        }
        let path = source.path.display();
        let (_, separator, mut records, fault) = best.ok_or_else(|| mistake!("no separator fits {path}"))?;
        let at = if header_line.is_some() { 0 } else { header(&records) };
        if let Some((line, fault)) =
            fault.filter(|_| records.get(at).is_none_or(|header| header.extent() < 2))
        {
            return Err(super::explain_fault(source, &[], line, fault));
        }
        if records.is_empty() {
            return Err(mistake!(
                "{path} is empty; a table needs a header line that names its columns, and rows below it"
            ));
        }
        let header = records.swap_remove(at);
        if header_line.is_none()
            && 2 * header.filled().filter(|cell| is_number(cell)).count() > header.filled().count()
        {
            return Err(mistake!(
                "{path}, line {0}: this should be the header, but it holds mostly numbers; add a line of column names above it, or give --header-line {0} if these are the names",
                header.line
            ));
        }
        Ok(Self { separator, header })
    }
}
