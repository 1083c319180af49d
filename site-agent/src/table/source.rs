//! From a file's bytes to UTF-8 text, which can be read as often as needed.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Result;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use htree_support::{files, mistake};

const CHUNK: u64 = 1 << 20;

pub(super) struct Source {
    pub(super) path: PathBuf,
    pub(super) encoding: &'static Encoding,
    /// The file does not say which legacy code page it is in.
    pub(super) is_guessed: bool,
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
    pub(super) fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        if !path.metadata().map_err(|error| files::explain("read", path, &error))?.is_file() {
            return Err(mistake!(
                "{} is not a plain file; a table is read more than once, so save it as one",
                path.display()
            ));
        }
        let mut source = Self { path: path.to_owned(), encoding: UTF_8, is_guessed: false };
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
            None if head.contains(&0) => {
                return Err(mistake!("{} is not a text table; export it as CSV", path.display()));
            }
            None => source.detect_encoding().map_err(|error| source.unreadable(&error))?,
        }
        Ok(source)
    }

    pub(super) fn unreadable(&self, error: &io::Error) -> anyhow::Error {
        files::explain("read", &self.path, error)
    }

    fn bytes(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(File::open(&self.path)?))
    }

    /// The first byte that is not UTF-8 may be anywhere, so the whole file is looked at.
    fn detect_encoding(&mut self) -> io::Result<()> {
        let (mut bytes, mut chunk) = (self.bytes()?, Vec::new());
        loop {
            let is_last = bytes.by_ref().take(CHUNK).read_to_end(&mut chunk)? == 0;
            match str::from_utf8(&chunk) {
                Ok(_) if is_last => return Ok(()),
                Ok(_) => chunk.clear(),
                Err(error) if error.error_len().is_none() && !is_last => {
                    drop(chunk.drain(..error.valid_up_to()))
                }
                Err(_) => break,
            }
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
