//! The decoder's side: it limits itself, and writes one pass over a file to its standard output.

use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use encoding_rs::Encoding;
use htree_support::failure::Mistake;
use htree_support::mistake;
use rlimit::Resource;
use serde::{Deserialize, Serialize};

use super::frames::{Frame, write_cell};
use crate::read::cell::{Cells, TableIndex};
use crate::read::container::BinaryFormat;
use crate::read::dataset;
use crate::read::fault::{MAX_CELL, MAX_CELLS, MAX_RECORD, RecordFault};
use crate::read::format::{Format, Outline, Recipient};
use crate::read::table_file::TableFile;
use crate::read::workbook::Workbook;

/// Real tables stay far below this. One that unpacks to more than both of these is a bomb.
const MAX_EXPANSION: u64 = 1000;
const ALWAYS_DECODED: u64 = 64 << 20;
pub(super) const MAX_MEMORY: u64 = 1 << 30;
/// A decoder that gets through less of its room than this in a second is going round in circles.
const ROOM_PER_SECOND: u64 = 2 << 20;
/// What a cell counts for, beside its text.
const CELL_BYTES: usize = 8;
/// The first argument of a decoder. The request and the file's path follow.
const ARGUMENT: &str = "--decode-table";

/// What a decoder is told to do.
#[derive(Serialize, Deserialize)]
pub(super) struct DecodeRequest {
    /// The path travels as an argument of its own, since it need not be UTF-8.
    #[serde(skip)]
    pub(super) path: PathBuf,
    pub(super) format: BinaryFormat,
    /// The most bytes that the file may unpack to.
    room: u64,
    encoding: Option<String>,
    sheet: Option<String>,
    header_line: Option<u64>,
    is_cellwise: bool,
}

/// Frames the records, and holds them to the limits.
struct Framer<'a, W> {
    request: &'a DecodeRequest,
    out: W,
    headings: Vec<String>,
    used: u64,
}

impl DecodeRequest {
    /// The request to decode a file of `size` bytes.
    pub(super) fn new(input: &TableFile, format: BinaryFormat, size: u64) -> Self {
        let room = size.saturating_mul(MAX_EXPANSION).max(ALWAYS_DECODED);
        let encoding = input.encoding.map(|encoding| encoding.name().to_owned());
        Self {
            path: input.path.clone(),
            format,
            room,
            encoding,
            sheet: input.sheet.clone(),
            header_line: input.header_line,
            is_cellwise: input.is_cellwise,
        }
    }

    pub(super) fn put_in<'c>(&self, command: &'c mut Command) -> Result<&'c mut Command> {
        // Threads' stacks and the allocator's first reserve would count against the limit.
        let modest = [("RAYON_NUM_THREADS", "1"), ("MIMALLOC_ARENA_RESERVE", "32MiB")];
        Ok(command.arg(ARGUMENT).arg(serde_json::to_string(self)?).arg(&self.path).envs(modest))
    }

    fn limit_this_process(&self) -> std::io::Result<()> {
        let limits =
            [(Resource::DATA, MAX_MEMORY), (Resource::CPU, self.room / ROOM_PER_SECOND), (Resource::CORE, 0)];
        limits.into_iter().try_for_each(|(resource, most)| {
            let most = most.min(resource.get_soft()?);
            resource.set(most, most)
        })
    }

    fn decode(&self, recipient: &mut dyn Recipient) -> Result<()> {
        self.limit_this_process()?;
        let encoding = self.encoding.as_ref().and_then(|name| Encoding::for_label(name.as_bytes()));
        let input = TableFile {
            encoding,
            sheet: self.sheet.clone(),
            header_line: self.header_line,
            is_cellwise: self.is_cellwise,
            ..TableFile::new(&self.path)
        };
        match self.format {
            BinaryFormat::Xls => forward(&Workbook::open_xls(&input)?, &input, recipient),
            format => dataset::decode(&input, format, recipient),
        }
    }
}

fn forward(format: &dyn Format, input: &TableFile, recipient: &mut dyn Recipient) -> Result<()> {
    recipient.begin(format.outline(), 0)?;
    let (mut records, mut cells) = (format.records()?, Cells::default());
    loop {
        let line = records.line();
        cells.truncate(0);
        if !records.next(&mut cells).map_err(|fault| fault.explain(&input.path.display(), &[], line))? {
            return Ok(());
        }
        recipient.record(line, &cells)?;
    }
}

impl<W> Framer<'_, W> {
    fn make_room(&self, more: u64) -> Result<()> {
        if self.used.saturating_add(more) <= self.request.room {
            return Ok(());
        }
        Err(mistake!(
            "cannot read {}: it unpacks to more than {MAX_EXPANSION} times its size; if it is sound, save the table as CSV",
            self.request.path.display()
        ))
    }
}

impl<W: Write> Recipient for Framer<'_, W> {
    fn begin(&mut self, outline: &Outline, rows: u64) -> Result<()> {
        if outline.headings.len() > MAX_CELLS {
            return Err(RecordFault::LongRecord.explain(&self.request.path.display(), &[], 1));
        }
        self.make_room(rows.saturating_mul((CELL_BYTES * outline.headings.len()) as u64))?;
        self.headings.clone_from(&outline.headings);
        Ok(Frame::Outline(Box::new(outline.clone())).write(&mut self.out)?)
    }

    fn record(&mut self, line: u64, cells: &Cells) -> Result<()> {
        let long_cell = (0..cells.len()).find(|&cell| cells.bytes(cell).len() > MAX_CELL);
        let fault = long_cell.map(|cell| RecordFault::LongCell(TableIndex(cell)));
        if let Some(fault) = fault.or((cells.text.len() > MAX_RECORD).then_some(RecordFault::LongRecord)) {
            return Err(fault.explain(&self.request.path.display(), &self.headings, line));
        }
        self.used += (1 + CELL_BYTES * cells.len() + cells.text.len()) as u64;
        self.make_room(0)?;
        Frame::Line(line).write(&mut self.out)?;
        Ok((0..cells.len())
            .try_for_each(|cell| write_cell(&mut self.out, cells.bytes(cell), cells.r#type(cell)))?)
    }
}

/// Whether this program has called [`serve_as_decoder`], and so would do that again if it were started as a decoder.
pub(super) static CAN_DECODE: AtomicBool = AtomicBool::new(false);

/// A program that reads tables calls this first. If it was started as a decoder, this does that work and says how it ended.
pub fn serve_as_decoder() -> Option<ExitCode> {
    CAN_DECODE.store(true, Ordering::Relaxed);
    let mut arguments = std::env::args_os().skip(1);
    arguments.next().filter(|first| first == ARGUMENT)?;
    let request: DecodeRequest = serde_json::from_str(arguments.next()?.to_str()?).ok()?;
    let request = &DecodeRequest { path: arguments.next()?.into(), ..request };
    let mut framer =
        Framer { request, out: BufWriter::new(std::io::stdout().lock()), headings: Vec::new(), used: 0 };
    let last = match request.decode(&mut framer) {
        Ok(()) => Frame::End,
        Err(error) if error.is::<Mistake>() => Frame::Refusal(format!("{error:#}")),
        // A library's own message might quote a cell.
        Err(_) => return Some(ExitCode::FAILURE),
    };
    Some(
        last.write(&mut framer.out)
            .and_then(|()| framer.out.flush())
            .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS),
    )
}
