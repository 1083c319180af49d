//! Binary formats are decoded in a process of their own. Their decoders believe the sizes that a file states, so a
//! damaged one could make them panic, or take all memory. There, that ends only the decoder.

mod child;
mod frames;

use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::Ordering;

use anyhow::{Context, Result, anyhow, ensure};
use htree_support::mistake;

use super::cell::{Cells, TableIndex};
use super::container::BinaryFormat;
use super::fault::RecordFault;
use super::format::{Format, Outline, Records};
use super::table_file::TableFile;
pub use child::serve_as_decoder;
use frames::{Frame, PIPE_BYTES, unpack_cells};

/// The line of a pass that has no more records.
const PAST_THE_END: u64 = u64::MAX;

pub(super) struct Isolated {
    request: child::DecodeRequest,
    outline: Outline,
}

/// A running decoder.
struct DecoderPass<'a> {
    request: &'a child::DecodeRequest,
    decoder: Child,
    frames: BufReader<ChildStdout>,
    /// The next record's line, and its packed cells.
    line: u64,
    packed: Vec<u8>,
}

/// This program, even if an upgrade has replaced its file.
fn this_program() -> std::io::Result<PathBuf> {
    let running = Path::new("/proc/self/exe");
    if running.exists() { Ok(running.to_owned()) } else { std::env::current_exe() }
}

impl Isolated {
    pub(super) fn open(input: &TableFile, format: BinaryFormat, size: u64) -> Result<Self> {
        // Any other program would run from its start in the decoder's place, and open the file again without end.
        ensure!(
            child::CAN_DECODE.load(Ordering::Relaxed),
            "to read {} files, this program must call `htree_table::serve_as_decoder` when it starts",
            format.name()
        );
        let request = child::DecodeRequest::new(input, format, size);
        let outline = DecoderPass::start(&request)?.1;
        Ok(Self { request, outline })
    }
}

impl Format for Isolated {
    fn outline(&self) -> &Outline {
        &self.outline
    }

    fn ignore_labels_in(&mut self, columns: Vec<TableIndex>) {
        self.request.unlabelled = columns.into_iter().map(|column| column.0).collect();
    }

    fn records(&self) -> Result<Box<dyn Records + '_>> {
        Ok(Box::new(DecoderPass::start(&self.request)?.0))
    }
}

impl<'a> DecoderPass<'a> {
    fn start(request: &'a child::DecodeRequest) -> Result<(Self, Outline)> {
        let mut command = Command::new(this_program()?);
        // What a decoder prints as it fails might quote a cell.
        request.put_in(&mut command)?.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut decoder = command.spawn().context("cannot start a process to decode the table")?;
        let frames =
            BufReader::with_capacity(PIPE_BYTES, decoder.stdout.take().context("the decoder has no output")?);
        let mut pass = Self { request, decoder, frames, line: 0, packed: Vec::new() };
        let Frame::Outline(outline) = pass.frame()? else {
            return Err(anyhow!("the decoder began out of turn"));
        };
        pass.advance()?;
        Ok((pass, *outline))
    }

    /// Reads the next record ahead, so that its line is known.
    fn advance(&mut self) -> Result<()> {
        self.line = if let Frame::Record(line) = self.frame()? { line } else { PAST_THE_END };
        Ok(())
    }

    fn frame(&mut self) -> Result<Frame> {
        let (path, format) = (self.request.path.display(), self.request.format.name());
        match Frame::read(&mut self.frames, &mut self.packed) {
            Ok(Frame::Refusal(reason)) => Err(mistake!("{reason}")),
            Ok(frame) => Ok(frame),
            Err(_) => Err(mistake!(
                "cannot read the {format} file {path}: it is damaged or cut short, has a feature that is not supported, or needs more than {} MB to decode; fetch it again, or save the table as CSV",
                child::MAX_MEMORY >> 20
            )),
        }
    }
}

impl Records for DecoderPass<'_> {
    fn line(&self) -> u64 {
        self.line
    }

    fn next(&mut self, cells: &mut Cells) -> Result<bool, RecordFault> {
        if self.line == PAST_THE_END {
            return Ok(false);
        }
        unpack_cells(&self.packed, cells).and_then(|()| self.advance()).map_err(RecordFault::Unreadable)?;
        Ok(true)
    }
}

impl Drop for DecoderPass<'_> {
    fn drop(&mut self) {
        _ = self.decoder.kill();
        _ = self.decoder.wait();
    }
}
