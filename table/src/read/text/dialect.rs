//! Which character separates cells.

use anyhow::Result;
use htree_support::mistake;

use super::source::{Head, TextSource};
use super::splitter::{SPACE, Splitter};
use crate::read::header::{FirstRecords, HeaderRecord};
use crate::read::table_file::TableFile;

/// Of two separators that fit equally well the later wins, because commas are also decimal marks.
const SEPARATORS: [u8; 4] = [b',', b'|', b';', b'\t'];

/// Leaves each line in one cell.
const NO_SEPARATOR: u8 = 0;
/// The share of records that fit is counted in so many steps, so that a few broken ones decide nothing.
const FIT_STEPS: usize = 20;
/// A header without numbers outranks a first row that only splits at its decimal commas.
const TEXT_HEADER_STEPS: usize = 10;

pub(super) struct Dialect {
    pub(super) separator: u8,
    pub(super) header: HeaderRecord,
}

/// How many records have as many cells as the header, in steps; zero if the header is a single cell.
fn fit(sample: &FirstRecords) -> usize {
    let Some((head, body)) = sample.split().filter(|(head, _)| head.extent() > 1) else { return 0 };
    let matching = body
        .iter()
        .filter(|record| record.cells.len() >= head.extent() && record.extent() <= head.cells.len())
        .count();
    1 + FIT_STEPS * (1 + matching) / sample.records.len() + if head.is_text() { TEXT_HEADER_STEPS } else { 0 }
}

/// Whether all records have the same several cells, and some hold numbers.
fn is_regular(sample: &FirstRecords) -> bool {
    let [head, body @ ..] = &sample.records[..] else { return false };
    head.extent() > 1
        && head.is_text()
        && body.iter().all(|record| record.cells.len() == head.cells.len())
        && body.iter().any(|record| !record.is_text())
}

/// The separator in Excel's `sep=;` line.
fn announced(lines: &FirstRecords) -> Option<u8> {
    let (key, rest) = lines.records.first()?.cells.first()?.split_at_checked("sep=".len())?;
    rest.bytes().next().filter(|separator| key.eq_ignore_ascii_case("sep=") && separator.is_ascii())
}

impl Dialect {
    pub(super) fn sniff(source: &TextSource, head: &Head, input: &TableFile) -> Result<Self> {
        let sample = |separator, header_line| {
            let mut sample =
                FirstRecords::take(Splitter::new(source, source.replay(head), separator), header_line);
            if separator != NO_SEPARATOR {
                sample.heed_row_names();
            }
            sample
        };
        let announced = announced(&sample(NO_SEPARATOR, None));
        let candidates =
            input.separator.or(announced).map_or(SEPARATORS.to_vec(), |separator| vec![separator]);
        let mut best: Option<((usize, usize), u8, FirstRecords)> = None;
        for separator in candidates {
            let mut sample = sample(separator, input.header_line);
            if announced.is_some() && input.header_line.is_none() && !sample.records.is_empty() {
                sample.records.remove(0);
            }
            let rank = (fit(&sample), sample.split().map_or(0, |(header, _)| header.extent()));
            if best.as_ref().is_none_or(|(best, ..)| rank.0 > 0 && rank >= *best) {
                best = Some((rank, separator, sample));
            }
        }
        let ((best_fit, _), separator, found) =
            best.ok_or_else(|| mistake!("no separator fits {}", input.path.display()))?;
        // Spaces are tried only if no other separator fits, since a single column's text has them too.
        let is_open = best_fit < FIT_STEPS && input.separator.or(announced).is_none();
        let spaced = is_open.then(|| sample(SPACE, input.header_line)).filter(is_regular);
        let (separator, sample) = spaced.map_or((separator, found), |spaced| (SPACE, spaced));
        Ok(Self { separator, header: sample.into_header(input)? })
    }
}
