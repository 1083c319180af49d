//! From a file's bytes to UTF-8 text, which can be read as often as needed.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use htree_support::{files, mistake};

use super::workbook;

const CHUNK: u64 = 1 << 20;
/// Real tables shrink to a tenth or so. A file that unpacks to more than both of these is a bomb.
const MAX_EXPANSION: u64 = 200;
const ALWAYS_UNPACKED: u64 = 64 << 20;

pub(super) struct Source {
    pub(super) path: PathBuf,
    pub(super) encoding: &'static Encoding,
    /// The file does not say which legacy code page it is in.
    pub(super) is_guessed: bool,
    container: Container,
}

enum Container {
    Plain,
    /// With the most bytes that it may unpack to.
    Gzip(u64),
    /// A sheet's text, and its name.
    Workbook(Arc<[u8]>, String),
}

/// Ends in an error, not in silence, once its room is used up.
struct Limited<R>(io::Take<R>);

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.limit() == 0 {
            return Err(io::Error::other(format!("it unpacks to more than {MAX_EXPANSION} times its size")));
        }
        self.0.read(buffer)
    }
}

impl Container {
    /// Goes by a file's first bytes, whatever it is called.
    fn of(path: &Path, size: u64, sheet: Option<&str>) -> Result<Self> {
        let mut head = Vec::new();
        File::open(path)
            .and_then(|file| file.take(4).read_to_end(&mut head))
            .map_err(|error| files::explain("read", path, &error))?;
        Ok(match head[..] {
            [0x1f, 0x8b, ..] => Self::Gzip(size.saturating_mul(MAX_EXPANSION).max(ALWAYS_UNPACKED)),
            [b'P', b'K', 3, 4] if size < workbook::MAX_WORKBOOK => {
                let unreadable = |error| {
                    mistake!(
                        "cannot read the workbook {}: {error:#}; or save the table as CSV",
                        path.display()
                    )
                };
                let (text, sheet) = workbook::to_csv(&files::read(path)?, sheet).map_err(unreadable)?;
                Self::Workbook(text.into(), sheet)
            }
            _ => Self::Plain,
        })
    }
}

/// UTF-16 without its mark shows in the zero bytes of ASCII characters.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first: usize| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    [(UTF_16LE, 1), (UTF_16BE, 0)]
        .into_iter()
        .find(|&(_, high)| 4 * zeros(high) > head.len() && 20 * zeros(1 - high) < head.len())
        .map(|(encoding, _)| encoding)
}

impl Source {
    pub(super) fn open(
        path: &Path,
        encoding: Option<&'static Encoding>,
        sheet: Option<&str>,
    ) -> Result<Self> {
        let metadata = path.metadata().map_err(|error| files::explain("read", path, &error))?;
        if !metadata.is_file() {
            return Err(mistake!(
                "{} is not a plain file; a table is read more than once, so save it as one",
                path.display()
            ));
        }
        let container = Container::of(path, metadata.len(), sheet)?;
        let mut source = Self { path: path.to_owned(), encoding: UTF_8, is_guessed: false, container };
        if source.sheet().is_some() {
            return Ok(source);
        }
        let mut head = Vec::new();
        source
            .bytes()
            .and_then(|bytes| bytes.take(4096).read_to_end(&mut head))
            .map_err(|error| source.unreadable(&error))?;
        match Encoding::for_bom(&head)
            .map(|(marked, _)| marked)
            .or(encoding)
            .or_else(|| unmarked_utf16(&head))
        {
            Some(encoding) => source.encoding = encoding,
            None if 100 * head.iter().filter(|&&byte| byte == 0).count() > head.len() => {
                return Err(mistake!("{} is not a text table; save it as CSV or .xlsx", path.display()));
            }
            None => source.detect_encoding().map_err(|error| source.unreadable(&error))?,
        }
        Ok(source)
    }

    pub(super) fn unreadable(&self, error: &io::Error) -> anyhow::Error {
        match self.container {
            Container::Gzip(_) => mistake!(
                "cannot read {}: {error}; unpack it yourself, or fetch it again",
                self.path.display()
            ),
            _ => files::explain("read", &self.path, error),
        }
    }

    /// The sheet that is read, if the file is a workbook.
    pub(super) fn sheet(&self) -> Option<&str> {
        if let Container::Workbook(_, sheet) = &self.container { Some(sheet) } else { None }
    }

    fn bytes(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(match &self.container {
            Container::Plain => Box::new(File::open(&self.path)?),
            Container::Gzip(room) => {
                Box::new(Limited(flate2::read::MultiGzDecoder::new(File::open(&self.path)?).take(*room)))
            }
            Container::Workbook(text, _) => Box::new(io::Cursor::new(text.clone())),
        })
    }

    /// The first byte that is not UTF-8 may be anywhere, so the whole file is looked at.
    fn detect_encoding(&mut self) -> io::Result<()> {
        let (mut bytes, mut chunk, mut has_utf8) = (self.bytes()?, Vec::new(), false);
        loop {
            let is_last = bytes.by_ref().take(CHUNK).read_to_end(&mut chunk)? == 0;
            match str::from_utf8(&chunk) {
                Ok(_) if is_last => return Ok(()),
                Ok(text) => {
                    has_utf8 |= !text.is_ascii();
                    chunk.clear();
                }
                Err(error) if error.error_len().is_none() && !is_last => {
                    drop(chunk.drain(..error.valid_up_to()))
                }
                Err(_) => break,
            }
        }
        // UTF-8 with a damaged byte is still UTF-8. Read as anything else, all its accents would be wrong.
        let tally = |(good, bad), part: std::str::Utf8Chunk| {
            (good + part.valid().chars().filter(|c| !c.is_ascii()).count(), bad + part.invalid().len())
        };
        let (good, bad) = chunk.utf8_chunks().fold((0, 0), tally);
        if has_utf8 || good > 2 * bad {
            return Ok(());
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&chunk, false);
        (self.encoding, self.is_guessed) = (detector.guess(None, Utf8Detection::Deny), true);
        Ok(())
    }

    /// The text, without its byte-order mark. Damaged UTF-8 is passed on, for the reader to locate.
    pub(super) fn text(&self) -> Result<Box<dyn Read + Send>> {
        let bytes = self.bytes().map_err(|error| self.unreadable(&error))?;
        let encoding = Some(self.encoding).filter(|&encoding| encoding != UTF_8);
        Ok(Box::new(
            DecodeReaderBytesBuilder::new()
                .encoding(encoding)
                .utf8_passthru(true)
                .strip_bom(true)
                .build(bytes),
        ))
    }
}
