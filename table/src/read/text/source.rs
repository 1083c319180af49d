//! From a file's bytes to UTF-8 text, which can be read as often as needed.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use htree_support::{files, mistake};

use crate::read::archive::Member;
use crate::read::expansion::LimitedText;

const GZIP_SIGNATURE: [u8; 2] = [0x1f, 0x8b];
pub(super) const HEAD_BYTES: u64 = 1 << 20;

/// A file may be a bomb if so many of its first bytes unpack to so many times their size.
const PROBED_BYTES: u64 = 1 << 16;
const SUSPECT_EXPANSION: u64 = 100;

pub(super) type Stream<'a> = Box<dyn Read + Send + 'a>;

pub(crate) struct TextSource {
    path: PathBuf,
    compression: Compression,
    pub(super) encoding: &'static Encoding,
}

#[derive(Clone, Copy)]
enum Compression {
    Plain,
    /// It holds the file's size.
    Gzip(u64),
    Zip(Member),
}

/// The first unpacked bytes, which every guess about the file starts from.
pub(super) struct Head {
    pub(super) bytes: Vec<u8>,
    pub(super) is_whole_file: bool,
}

/// What follows the head. The file is opened only if that is asked for, which it seldom is.
struct Tail<'a> {
    source: &'a TextSource,
    start: u64,
    bytes: Option<Stream<'a>>,
}

impl Read for Tail<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(bytes) = &mut self.bytes {
            return bytes.read(buffer);
        }
        let mut bytes = self.source.bytes()?;
        io::copy(&mut bytes.by_ref().take(self.start), &mut io::sink())?;
        self.bytes.insert(bytes).read(buffer)
    }
}

impl TextSource {
    /// A file of `size` bytes that begins with `signature`, taken to be in UTF-8.
    pub(crate) fn new(path: &Path, signature: &[u8], size: u64) -> Self {
        let compression =
            if signature.starts_with(&GZIP_SIGNATURE) { Compression::Gzip(size) } else { Compression::Plain };
        Self { path: path.to_owned(), compression, encoding: UTF_8 }
    }

    /// A `member` of the zip file at `path`, taken to be in UTF-8.
    pub(in crate::read) fn in_zip(path: &Path, member: Member) -> Self {
        Self { path: path.to_owned(), compression: Compression::Zip(member), encoding: UTF_8 }
    }

    pub(super) fn in_encoding(&self, encoding: &'static Encoding) -> Self {
        Self { path: self.path.clone(), compression: self.compression, encoding }
    }

    pub(super) fn unreadable(&self, error: &io::Error) -> anyhow::Error {
        match self.compression {
            Compression::Gzip(_) | Compression::Zip(_) => mistake!(
                "cannot read {}: {error}; unpack it yourself, or fetch it again",
                self.path.display()
            ),
            Compression::Plain => files::explain("read", &self.path, error),
        }
    }

    /// The unpacked bytes, as the file has them now.
    pub(super) fn bytes(&self) -> io::Result<Stream<'static>> {
        Ok(match self.compression {
            Compression::Plain => Box::new(File::open(&self.path)?),
            Compression::Gzip(size) => {
                Box::new(LimitedText::new(MultiGzDecoder::new(File::open(&self.path)?), size))
            }
            Compression::Zip(member) => {
                Box::new(LimitedText::new(member.bytes(&self.path)?, member.packed_size))
            }
        })
    }

    /// Fails for a file that begins like a bomb and is one. Unpacking alone finds that out many times sooner than a pass would.
    pub(super) fn check_expansion(&self) -> io::Result<()> {
        let start: Stream = match self.compression {
            Compression::Plain => return Ok(()),
            Compression::Gzip(_) => Box::new(MultiGzDecoder::new(File::open(&self.path)?.take(PROBED_BYTES))),
            Compression::Zip(member) => Box::new(member.cut_to(PROBED_BYTES).bytes(&self.path)?),
        };
        let suspect = PROBED_BYTES * SUSPECT_EXPANSION;
        if io::copy(&mut start.take(suspect), &mut io::sink()).is_ok_and(|unpacked| unpacked == suspect) {
            io::copy(&mut self.bytes()?, &mut io::sink())?;
        }
        Ok(())
    }

    /// An error cuts the head short, and shows again to whoever reads on.
    pub(super) fn head(&self) -> Head {
        let mut bytes = Vec::new();
        let read = self.bytes().and_then(|all| all.take(HEAD_BYTES).read_to_end(&mut bytes));
        Head { is_whole_file: read.is_ok_and(|length| (length as u64) < HEAD_BYTES), bytes }
    }

    /// The unpacked bytes, from memory as far as `head` goes.
    pub(super) fn replay<'a>(&'a self, head: &'a Head) -> Stream<'a> {
        let bytes = head.bytes.as_slice();
        if head.is_whole_file {
            return Box::new(bytes);
        }
        Box::new(bytes.chain(Tail { source: self, start: bytes.len() as u64, bytes: None }))
    }

    /// The text, without its byte-order mark. Damaged UTF-8 is passed on, for the scan to locate.
    pub(super) fn decode<'a>(&self, bytes: Stream<'a>) -> Stream<'a> {
        let encoding = Some(self.encoding).filter(|&encoding| encoding != UTF_8);
        Box::new(
            DecodeReaderBytesBuilder::new()
                .encoding(encoding)
                .utf8_passthru(true)
                .strip_bom(true)
                .build(bytes),
        )
    }
}
