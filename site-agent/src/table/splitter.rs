//! Cuts text into records and cells. Unlike the `csv` crate, it reports broken quoting.

use std::io::{self, Read};

/// The longest cell, in bytes. A quote that is never closed runs into this too.
pub(super) const MAX_CELL: usize = 1 << 20;
/// The longest record, in bytes.
pub(super) const MAX_RECORD: usize = 16 << 20;
/// The most cells in a record.
pub(super) const MAX_CELLS: usize = 20_000;
const CHUNK: usize = 1 << 18;
const DOS_END_OF_FILE: u8 = 0x1a;

/// Why a record cannot be read.
#[derive(Debug)]
pub(super) enum Fault {
    Io(io::Error),
    /// In the cell of this index.
    Quote(usize),
    LongCell(usize),
    LongRecord,
}

/// Cells' text without its quoting, one after another.
#[derive(Default)]
pub(super) struct Cells {
    pub(super) text: Vec<u8>,
    pub(super) ends: Vec<u32>,
}

impl Cells {
    pub(super) fn start(&self, cell: usize) -> usize {
        cell.checked_sub(1).map_or(0, |before| self.ends[before] as usize)
    }

    pub(super) fn get(&self, cell: usize) -> &[u8] {
        &self.text[self.start(cell)..self.ends[cell] as usize]
    }

    pub(super) fn truncate(&mut self, cells: usize) {
        self.text.truncate(self.start(cells));
        self.ends.truncate(cells);
    }
}

pub(super) struct Splitter {
    input: Box<dyn Read + Send>,
    separator: u8,
    buffer: Vec<u8>,
    at: usize,
    is_exhausted: bool,
    /// The line on which the next record starts, counted from 1.
    pub(super) line: u64,
}

fn line_breaks(text: &[u8]) -> u64 {
    (0..text.len())
        .filter(|&at| text[at] == b'\n' || (text[at] == b'\r' && text.get(at + 1) != Some(&b'\n')))
        .count() as u64
}

impl Splitter {
    pub(super) fn new(input: Box<dyn Read + Send>, separator: u8) -> Self {
        Self { input, separator, buffer: Vec::new(), at: 0, is_exhausted: false, line: 1 }
    }

    /// Appends the next record's cells. Returns `false` at the end of the text.
    pub(super) fn next(&mut self, cells: &mut Cells) -> Result<bool, Fault> {
        let first = cells.ends.len();
        loop {
            if self.is_exhausted && self.at == self.buffer.len() {
                return Ok(false);
            }
            if let Some((length, lines)) = self.record(cells)? {
                (self.at, self.line) = (self.at + length, self.line + lines);
                return Ok(true);
            }
            cells.truncate(first);
            self.buffer.drain(..std::mem::take(&mut self.at));
            if self.buffer.len() > MAX_RECORD {
                return Err(Fault::LongRecord);
            }
            let wanted = CHUNK.max(self.buffer.len());
            self.is_exhausted =
                self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer).map_err(Fault::Io)?
                    < wanted;
            if self.is_exhausted {
                let content = self.buffer.trim_ascii_end();
                self.buffer.truncate(
                    content.strip_suffix(&[DOS_END_OF_FILE]).map_or(self.buffer.len(), <[u8]>::len),
                );
            }
        }
    }

    /// The record's length in bytes and lines, or `None` if the buffer does not hold all of it.
    fn record(&self, cells: &mut Cells) -> Result<Option<(usize, u64)>, Fault> {
        let (text, first) = (&self.buffer[self.at..], cells.ends.len());
        let ends_cell = |byte: &u8| *byte == self.separator || *byte == b'\n' || *byte == b'\r';
        let past_spaces = |at: usize| at + text[at..].iter().take_while(|&&byte| byte == b' ').count();
        let (mut at, mut lines) = (0, 1);
        loop {
            let (index, start) = (cells.ends.len() - first, cells.text.len());
            if text.get(past_spaces(at)) == Some(&b'"') {
                at = past_spaces(at) + 1;
                loop {
                    let Some(length) = text[at..].iter().position(|&byte| byte == b'"') else {
                        return if self.is_exhausted || text.len() - at > MAX_CELL {
                            Err(Fault::Quote(index))
                        } else {
                            Ok(None)
                        };
                    };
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
                    return Err(Fault::Quote(index));
                }
            } else {
                let length = text[at..].iter().position(ends_cell).unwrap_or(text.len() - at);
                cells.text.extend_from_slice(&text[at..at + length]);
                at += length;
            }
            if cells.text.len() - start > MAX_CELL {
                return Err(Fault::LongCell(index));
            }
            if index >= MAX_CELLS {
                return Err(Fault::LongRecord);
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
