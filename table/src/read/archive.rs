//! What a zip file holds: the parts of a workbook, or a table.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::Result;
use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use htree_support::{files, mistake};
use zip::{CompressionMethod, ZipArchive};

use super::table_file::TableFile;

/// A workbook has one of these parts.
const WORKBOOK_PARTS: [&str; 3] = ["content.xml", "_rels/.rels", "xl/workbook.xml"];
const BINARY_WORKBOOK: &str = "xl/workbook.bin";
/// A message names at most so many files.
const MOST_NAMED: usize = 20;

pub(super) enum Archive {
    Workbook,
    Member(Member),
}

/// One file in a zip. It is known by its place, so that a pass can own its stream.
#[derive(Clone, Copy)]
pub(super) struct Member {
    start: u64,
    pub(super) packed_size: u64,
    method: CompressionMethod,
    checksum: u32,
}

/// Fails at the end of a stream that does not have this checksum.
struct Checked<R>(CrcReader<R>, u32);

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() && self.0.crc().sum() != self.1 => Err(io::Error::other("it is damaged")),
            read => Ok(read),
        }
    }
}

/// Whether a file is no folder, and none that an operating system adds by itself.
fn is_users(name: &str) -> bool {
    let last = name.rsplit('/').next().unwrap_or(name).to_lowercase();
    !(name.starts_with("__MACOSX/")
        || last.starts_with('.')
        || ["", "thumbs.db", "desktop.ini"].contains(&&*last))
}

fn method_name(method: CompressionMethod) -> &'static str {
    match method {
        CompressionMethod::DEFLATE64 => "Deflate64",
        CompressionMethod::BZIP2 => "bzip2",
        CompressionMethod::LZMA => "LZMA",
        CompressionMethod::ZSTD => "Zstandard",
        CompressionMethod::XZ => "xz",
        _ => "an unusual method",
    }
}

/// The members, each with its name; `None` if any has a password.
fn members(file: File) -> zip::result::ZipResult<Option<Vec<(String, Member)>>> {
    let (mut archive, mut members) = (ZipArchive::new(BufReader::new(file))?, Vec::new());
    for index in 0..archive.len() {
        let entry = archive.by_index_raw(index)?;
        if entry.encrypted() {
            return Ok(None);
        }
        let member = Member {
            start: entry.data_start().ok_or(zip::result::ZipError::FileNotFound)?,
            packed_size: entry.compressed_size(),
            method: entry.compression(),
            checksum: entry.crc32(),
        };
        members.push((entry.name()?.replace('\\', "/"), member));
    }
    Ok(Some(members))
}

impl Archive {
    pub(super) fn open(input: &TableFile) -> Result<Self> {
        let path = input.path.display();
        let file = File::open(&input.path).map_err(|error| files::explain("read", &input.path, &error))?;
        let mut members = members(file)
            .map_err(|_| {
                mistake!("{path} is a zip file or a workbook, but is damaged or cut short; fetch it again")
            })?
            .ok_or_else(|| mistake!("{path} has a password; unpack it, or save a copy without one"))?;
        let has = |part: &str| members.iter().any(|(name, _)| name.eq_ignore_ascii_case(part));
        if has(BINARY_WORKBOOK) {
            return Err(mistake!(
                "{path} is a binary workbook (.xlsb), which is not read; save it as .xlsx or CSV"
            ));
        }
        if WORKBOOK_PARTS.into_iter().any(has) {
            return Ok(Self::Workbook);
        }
        members.retain(|(name, _)| is_users(name));
        let is_wanted = |(name, _): &&(String, Member)| {
            input.sheet.iter().all(|wanted| wanted.eq_ignore_ascii_case(name))
        };
        match Vec::from_iter(members.iter().filter(is_wanted))[..] {
            [&(_, member)]
                if [CompressionMethod::STORE, CompressionMethod::DEFLATE].contains(&member.method) =>
            {
                Ok(Self::Member(member))
            }
            [(_, member)] => Err(mistake!(
                "{path} is packed with {}, which is not read; unpack it yourself",
                method_name(member.method)
            )),
            _ if members.is_empty() => {
                Err(mistake!("{path} is a zip file that holds no table; check the export"))
            }
            _ => Err(mistake!(
                "{path} is a zip file of {:?}; choose the table with --sheet",
                Vec::from_iter(members.iter().take(MOST_NAMED).map(|(name, _)| name))
            )),
        }
    }
}

impl Member {
    /// Its start, which has at most so many packed `bytes`.
    pub(super) fn cut_to(self, bytes: u64) -> Self {
        Self { packed_size: self.packed_size.min(bytes), ..self }
    }

    /// Its unpacked bytes, from the zip file at `path`.
    pub(super) fn bytes(self, path: &Path) -> io::Result<impl Read + Send + use<>> {
        let mut file = File::open(path)?;
        file.seek(SeekFrom::Start(self.start))?;
        let packed = file.take(self.packed_size);
        let bytes: Box<dyn Read + Send> = match self.method {
            CompressionMethod::STORE => Box::new(packed),
            _ => Box::new(DeflateDecoder::new(packed)),
        };
        Ok(Checked(CrcReader::new(bytes), self.checksum))
    }
}
