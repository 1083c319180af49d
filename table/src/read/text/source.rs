//! From a file's bytes to UTF-8 text, which can be read as often as needed.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use htree_support::{files, mistake};

const GZIP_SIGNATURE: [u8; 2] = [0x1f, 0x8b];
/// Real tables shrink to a tenth or so. A file that unpacks to more than both of these is a bomb.
const MAX_EXPANSION: u64 = 200;
const ALWAYS_UNPACKED: u64 = 64 << 20;
pub(super) const HEAD_BYTES: u64 = 1 << 20;

pub(super) type Stream<'a> = Box<dyn Read + Send + 'a>;

pub(super) struct TextSource {
    path: PathBuf,
    compression: Compression,
    pub(super) encoding: &'static Encoding,
}

#[derive(Clone, Copy)]
enum Compression {
    Plain,
    /// It holds the most bytes that the file may unpack to.
    Gzip(u64),
}

/// The first unpacked bytes, which every guess about the file starts from.
pub(super) struct Head {
    pub(super) bytes: Vec<u8>,
    pub(super) is_whole_file: bool,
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
    pub(super) fn new(path: &Path, signature: &[u8], size: u64) -> Self {
        let compression = if signature.starts_with(&GZIP_SIGNATURE) {
            Compression::Gzip(size.saturating_mul(MAX_EXPANSION).max(ALWAYS_UNPACKED))
        } else {
            Compression::Plain
        };
        Self { path: path.to_owned(), compression, encoding: UTF_8 }
    }

    pub(super) fn in_encoding(&self, encoding: &'static Encoding) -> Self {
        Self { path: self.path.clone(), compression: self.compression, encoding }
    }

    pub(super) fn unreadable(&self, error: &io::Error) -> anyhow::Error {
        match self.compression {
            Compression::Gzip(_) => mistake!(
                "cannot read {}: {error}; unpack it yourself, or fetch it again",
                self.path.display()
            ),
            Compression::Plain => files::explain("read", &self.path, error),
        }
    }

    /// The unpacked bytes, as the file has them now.
    pub(super) fn bytes(&self) -> io::Result<Stream<'static>> {
        let file = File::open(&self.path)?;
        Ok(match self.compression {
            Compression::Plain => Box::new(file),
            Compression::Gzip(room) => Box::new(Limited(flate2::read::MultiGzDecoder::new(file).take(room))),
        })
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
