//! Cuts text into records and cells. Unlike the `csv` crate, it reports broken quoting.

use std::io::Read;

use super::source::{Stream, TextSource};
use crate::read::cell::{CellType, Cells, TableIndex};
use crate::read::fault::{MAX_CELL, MAX_CELLS, MAX_RECORD, RecordFault};
use crate::read::format::Records;
use crate::read::header::is_comment;

/// The separator of R's `write.table`.
pub(super) const SPACE: u8 = b' ';
const CHUNK: usize = 1 << 18;
const DOS_END_OF_FILE: u8 = 0x1a;

pub(super) struct Splitter<'a> {
    source: &'a TextSource,
    input: Stream<'a>,
    separator: u8,
    buffer: Vec<u8>,
    at: usize,
    is_exhausted: bool,
    line: u64,
    /// Whether there have been only comments and empty lines.
    is_above_table: bool,
}

/// The further lines that a record takes up because a cell holds `text`.
fn line_breaks(text: &[u8]) -> u64 {
    (0..text.len())
        .filter(|&at| text[at] == b'\n' || (text[at] == b'\r' && text.get(at + 1) != Some(&b'\n')))
        .count() as u64
}

impl Records for Splitter<'_> {
    fn line(&self) -> u64 {
        self.line
    }

    fn next(&mut self, cells: &mut Cells) -> Result<bool, RecordFault> {
        let first = cells.len();
        loop {
            if self.is_exhausted && self.at == self.buffer.len() {
                return Ok(false);
            }
            let is_comment = self.is_above_table && is_comment(&self.buffer[self.at..]);
            match self.record(cells) {
                // A comment may have stray quotes.
                Err(RecordFault::Quote(_)) if is_comment => {
                    cells.truncate(first);
                    cells.push(b"#", CellType::Text);
                    return self.skip_line();
                }
                Ok(Some((length, lines))) => {
                    (self.at, self.line) = (self.at + length, self.line + lines);
                    self.is_above_table = self.is_above_table && (is_comment || cells.is_blank_from(first));
                    return Ok(true);
                }
                Ok(None) => {}
                Err(fault) => return Err(fault),
            }
            cells.truncate(first);
            self.refill()?;
        }
    }

    fn skip_line(&mut self) -> Result<bool, RecordFault> {
        loop {
            let text = &self.buffer[self.at..];
            let end = text.iter().position(|byte| matches!(byte, b'\n' | b'\r')).unwrap_or(text.len());
            let line_break = match text[end..] {
                [] | [_] if !self.is_exhausted => {
                    self.refill()?;
                    continue;
                }
                [] => 0,
                [b'\r', b'\n', ..] => 2,
                _ => 1,
            };
            (self.at, self.line) = (self.at + end + line_break, self.line + 1);
            return Ok(true);
        }
    }
}

impl<'a> Splitter<'a> {
    /// Splits `bytes`, which come from `source`.
    pub(super) fn new(source: &'a TextSource, bytes: Stream<'a>, separator: u8) -> Self {
        let input = source.decode(bytes);
        Self {
            source,
            input,
            separator,
            buffer: Vec::new(),
            at: 0,
            is_exhausted: false,
            line: 1,
            is_above_table: true,
        }
    }

    /// Drops what has been split, and reads on.
    fn refill(&mut self) -> Result<(), RecordFault> {
        self.buffer.drain(..std::mem::take(&mut self.at));
        if self.buffer.len() > MAX_RECORD {
            return Err(RecordFault::LongRecord);
        }
        let wanted = CHUNK.max(self.buffer.len());
        let read = self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer);
        self.is_exhausted =
            read.map_err(|error| RecordFault::Unreadable(self.source.unreadable(&error)))? < wanted;
        if self.is_exhausted {
            let content = self.buffer.trim_ascii_end();
            self.buffer
                .truncate(content.strip_suffix(&[DOS_END_OF_FILE]).map_or(self.buffer.len(), <[u8]>::len));
        }
        Ok(())
    }

    /// The record's length in bytes and lines, or `None` if the buffer does not hold all of it.
    fn record(&self, cells: &mut Cells) -> Result<Option<(usize, u64)>, RecordFault> {
        let (text, first) = (&self.buffer[self.at..], cells.len());
        let ends_cell = |byte: &u8| *byte == self.separator || *byte == b'\n' || *byte == b'\r';
        let past_spaces = |at: usize| {
            at + text[at..].iter().take_while(|&&byte| byte == b' ' && self.separator != SPACE).count()
        };
        let (mut at, mut lines) = (0, 1);
        loop {
            let (column, start) = (TableIndex(cells.len() - first), cells.text.len());
            if text.get(past_spaces(at)) == Some(&b'"') {
                at = past_spaces(at) + 1;
                loop {
                    let Some(length) = text[at..].iter().position(|&byte| byte == b'"') else {
                        return if self.is_exhausted || text.len() - at > MAX_CELL {
                            Err(RecordFault::Quote(column))
                        } else {
                            Ok(None)
                        };
                    };
                    // R puts a backslash before a quote.
                    if self.separator == SPACE && text[at..at + length].ends_with(b"\\") {
                        cells.text.extend(text[at..at + length - 1].iter().chain(b"\""));
                        at += length + 1;
                        continue;
                    }
                    let is_doubled = text.get(at + length + 1) == Some(&b'"');
                    cells.text.extend_from_slice(&text[at..at + length + usize::from(is_doubled)]);
                    at += length + 1 + usize::from(is_doubled);
                    if !is_doubled {
                        break;
                    }
                }
                lines += line_breaks(&cells.text[start..]);
                at = past_spaces(at);
                if text.get(at).is_some_and(|byte| !ends_cell(byte) && *byte != DOS_END_OF_FILE) {
                    return Err(RecordFault::Quote(column));
                }
            } else {
                let length = text[at..].iter().position(ends_cell).unwrap_or(text.len() - at);
                cells.text.extend_from_slice(&text[at..at + length]);
                at += length;
            }
            if cells.text.len() - start > MAX_CELL {
                return Err(RecordFault::LongCell(column));
            }
            if column.0 >= MAX_CELLS {
                return Err(RecordFault::LongRecord);
            }
            cells.ends.push(cells.text.len() as u32);
            match text[at..] {
                [] | [_] if !self.is_exhausted => return Ok(None),
                [] => return Ok(Some((at, lines))),
                [b'\r', b'\n', ..] => return Ok(Some((at + 2, lines))),
                [b'\r' | b'\n', ..] => return Ok(Some((at + 1, lines))),
                _ => at += 1,
            }
        }
    }
}
