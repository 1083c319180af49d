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

use super::frames::{Frame, PIPE_BYTES, pack_cells};
use crate::read::cell::{Cells, TableIndex};
use crate::read::container::BinaryFormat;
use crate::read::conventions::Conventions;
use crate::read::dataset;
use crate::read::expansion::{ALWAYS_READ, excess, footprint};
use crate::read::fault::{MAX_CELL, MAX_CELLS, MAX_RECORD, RecordFault};
use crate::read::format::{Format, Outline, Recipient};
use crate::read::table_file::TableFile;
use crate::read::workbook::Workbook;

/// Beyond [`ALWAYS_READ`], a table may need so many times its file's size.
const MAX_EXPANSION: u64 = 1000;
pub(super) const MAX_MEMORY: u64 = 1 << 30;
/// A decoder is going round in circles if it takes more than so many seconds, and one for so much of its file and of its table.
const FIRST_SECONDS: u64 = 30;
const FILE_BYTES_PER_SECOND: u64 = 2 << 10;
const TABLE_BYTES_PER_SECOND: u64 = 1 << 20;
/// The first argument of a decoder. The request and the file's path follow.
const ARGUMENT: &str = "--decode-table";

/// What a decoder is told to do.
#[derive(Serialize, Deserialize)]
pub(super) struct DecodeRequest {
    /// The path travels as an argument of its own, since it need not be UTF-8.
    #[serde(skip)]
    pub(super) path: PathBuf,
    pub(super) format: BinaryFormat,
    /// The size of the file.
    size: u64,
    encoding: Option<String>,
    sheet: Option<String>,
    header_line: Option<u64>,
    is_cellwise: bool,
    conventions: Conventions,
    /// The columns whose value labels are ignored.
    pub(super) unlabelled: Vec<usize>,
}

/// Frames the records, and holds them to the limits.
struct Framer<'a, W> {
    request: &'a DecodeRequest,
    out: W,
    headings: Vec<String>,
    /// The [`footprint`] of the records so far.
    used: u64,
    packed: Vec<u8>,
}

impl DecodeRequest {
    /// The request to decode a file of `size` bytes.
    pub(super) fn new(input: &TableFile, format: BinaryFormat, size: u64) -> Self {
        let encoding = input.encoding.map(|encoding| encoding.name().to_owned());
        Self {
            path: input.path.clone(),
            format,
            size,
            encoding,
            sheet: input.sheet.clone(),
            header_line: input.header_line,
            is_cellwise: input.is_cellwise,
            // Release 0.1 read none of these formats.
            conventions: input.conventions.max(Conventions::Release02),
            unlabelled: Vec::new(),
        }
    }

    pub(super) fn put_in<'c>(&self, command: &'c mut Command) -> Result<&'c mut Command> {
        // Threads' stacks and the allocator's first reserve would count against the limit.
        let modest = [("RAYON_NUM_THREADS", "1"), ("MIMALLOC_ARENA_RESERVE", "32MiB")];
        Ok(command.arg(ARGUMENT).arg(serde_json::to_string(self)?).arg(&self.path).envs(modest))
    }

    fn limit_this_process(&self) -> std::io::Result<()> {
        for (resource, most) in [(Resource::DATA, MAX_MEMORY), (Resource::CORE, 0)] {
            let most = most.min(resource.get_soft()?);
            resource.set(most, most)?;
        }
        self.allow_time_for(0)
    }

    /// Limits the processor's time to what the file may take, once so much of its table has been `decoded`.
    fn allow_time_for(&self, decoded: u64) -> std::io::Result<()> {
        let (seconds, hard) = (
            FIRST_SECONDS + self.size / FILE_BYTES_PER_SECOND + decoded / TABLE_BYTES_PER_SECOND,
            Resource::CPU.get_hard()?,
        );
        Resource::CPU.set(seconds.min(hard), hard)
    }

    fn decode(&self, recipient: &mut dyn Recipient) -> Result<()> {
        self.limit_this_process()?;
        let encoding = self.encoding.as_ref().and_then(|name| Encoding::for_label(name.as_bytes()));
        let input = TableFile {
            encoding,
            sheet: self.sheet.clone(),
            header_line: self.header_line,
            is_cellwise: self.is_cellwise,
            conventions: self.conventions,
            ..TableFile::new(&self.path)
        };
        match self.format {
            BinaryFormat::Xls => forward(&Workbook::open_xls(&input)?, &input, recipient),
            format => dataset::decode((&input, &self.unlabelled), format, recipient),
        }
    }
}

fn forward(format: &dyn Format, input: &TableFile, recipient: &mut dyn Recipient) -> Result<()> {
    recipient.begin(format.outline())?;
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
    /// Fails if a table with this `footprint` is too large for its file.
    fn admit(&self, footprint: u64) -> Result<()> {
        if footprint <= self.request.size.saturating_mul(MAX_EXPANSION).max(ALWAYS_READ) {
            return Ok(());
        }
        Err(mistake!(
            "cannot read {}: {}; if it is sound, save the table as CSV",
            self.request.path.display(),
            excess(MAX_EXPANSION)
        ))
    }
}

impl<W: Write> Recipient for Framer<'_, W> {
    fn admit_size(&self, rows: u64, columns: usize) -> Result<()> {
        if columns > MAX_CELLS {
            return Err(RecordFault::LongRecord.explain(&self.request.path.display(), &[], 1));
        }
        self.admit(footprint(rows, rows.saturating_mul(columns as u64), 0))
    }

    fn begin(&mut self, outline: &Outline) -> Result<()> {
        self.headings.clone_from(&outline.headings);
        Ok(Frame::Outline(Box::new(outline.clone())).write(&[], &mut self.out)?)
    }

    fn record(&mut self, line: u64, cells: &Cells) -> Result<()> {
        let long_cell = (0..cells.len()).find(|&cell| cells.bytes(cell).len() > MAX_CELL);
        let fault = long_cell.map(|cell| RecordFault::LongCell(TableIndex(cell)));
        if let Some(fault) = fault.or((cells.text.len() > MAX_RECORD).then_some(RecordFault::LongRecord)) {
            return Err(fault.explain(&self.request.path.display(), &self.headings, line));
        }
        let used = self.used + footprint(1, cells.len() as u64, cells.text.len() as u64);
        self.admit(used)?;
        if used / TABLE_BYTES_PER_SECOND > self.used / TABLE_BYTES_PER_SECOND {
            self.request.allow_time_for(used)?;
        }
        self.used = used;
        pack_cells(cells, &mut self.packed)?;
        Ok(Frame::Record(line).write(&self.packed, &mut self.out)?)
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
    let out = BufWriter::with_capacity(PIPE_BYTES, std::io::stdout().lock());
    let mut framer = Framer { request, out, headings: Vec::new(), used: 0, packed: Vec::new() };
    let last = match request.decode(&mut framer) {
        Ok(()) => Frame::End,
        Err(error) if error.is::<Mistake>() => Frame::Refusal(format!("{error:#}")),
        // A library's own message might quote a cell.
        Err(_) => return Some(ExitCode::FAILURE),
    };
    Some(
        last.write(&[], &mut framer.out)
            .and_then(|()| framer.out.flush())
            .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS),
    )
}
