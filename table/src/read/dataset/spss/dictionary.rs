//! The records before the cases: names, widths, value labels and missing values.

use std::collections::HashMap;
use std::io::Read;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::words::{ByteOrder, Words};

/// A longer string is stored as several variables of this width.
pub(super) const SEGMENT: usize = 255;
/// The number of segments is reckoned as if each held so many bytes.
const RECKONED_SEGMENT: usize = 252;
const UTF_8_CODE_PAGE: i32 = 65001;
/// The header's bytes before its numbers, and after them.
const SIGNATURE_AND_PRODUCT: usize = 64;
const DATE_AND_TITLE: usize = 84;
const DOCUMENT_LINE: usize = 80;

/// The types of records.
const VARIABLE: i32 = 2;
const VALUE_LABELS: i32 = 3;
const LABELLED_VARIABLES: i32 = 4;
const DOCUMENT: i32 = 6;
const EXTENSION: i32 = 7;
const END: i32 = 999;

/// The subtypes of extensions.
const MACHINE_INTEGERS: i32 = 3;
const LONG_NAMES: i32 = 13;
const LONG_STRINGS: i32 = 14;
const ENCODING: i32 = 20;
const LONG_LABELS: i32 = 21;
const LONG_MISSING: i32 = 22;

/// A value's bytes, and its label's.
type ValueLabel = (Vec<u8>, Vec<u8>);

/// A variable. Its texts are still in the file's encoding.
#[derive(Default)]
pub(super) struct VariableRecord {
    pub(super) name: Vec<u8>,
    /// In bytes; zero for a number.
    pub(super) width: usize,
    /// Where it starts in a case, and what it takes up there, in words of eight bytes.
    start: usize,
    pub(super) words: usize,
    pub(super) format: u8,
    pub(super) labels: Vec<ValueLabel>,
    pub(super) missing: Vec<Vec<u8>>,
    pub(super) missing_range: Option<RangeInclusive<f64>>,
}

pub(super) struct Dictionary {
    pub(super) order: ByteOrder,
    pub(super) compression: i32,
    /// A compressed whole number is its code less this.
    pub(super) bias: f64,
    pub(super) cases: Option<u64>,
    pub(super) encoding: &'static Encoding,
    pub(super) entries: Vec<VariableRecord>,
}

/// The pairs of a record that has `KEY=value` between tabs.
fn pairs(record: &[u8]) -> HashMap<&[u8], &[u8]> {
    let pair =
        |text| <[u8]>::iter(text).position(|&byte| byte == b'=').map(|at| (&text[..at], &text[at + 1..]));
    record.split(|byte| b"\t\0".contains(byte)).filter_map(pair).collect()
}

impl Dictionary {
    pub(super) fn read(bytes: impl Read, given: Option<&'static Encoding>) -> Result<Self> {
        let mut file = Words { bytes, order: ByteOrder { is_big_endian: false } };
        file.run(SIGNATURE_AND_PRODUCT)?;
        file.order.is_big_endian = !matches!(file.integer()?, 2 | 3);
        let [_, compression, _, cases] = [file.integer()?, file.integer()?, file.integer()?, file.integer()?];
        let (order, cases) = (file.order, cases.try_into().ok());
        let bias = order.double(file.array()?);
        file.run(DATE_AND_TITLE)?;
        let mut dictionary =
            Self { order, compression, bias, cases, encoding: WINDOWS_1252, entries: Vec::new() };
        let mut extensions = HashMap::new();
        loop {
            match file.integer()? {
                VARIABLE => dictionary.read_variable(&mut file)?,
                VALUE_LABELS => dictionary.read_labels(&mut file)?,
                DOCUMENT => _ = file.count().and_then(|lines| file.run(DOCUMENT_LINE * lines))?,
                EXTENSION => {
                    let (subtype, size) = (file.integer()?, file.count()? * file.count()?);
                    extensions.insert(subtype, file.run(size)?);
                }
                END => break,
                _ => bail!("a record is of an unknown type"),
            }
        }
        file.integer()?;
        let extension = |subtype| extensions.get(&subtype).map_or(&[][..], Vec::as_slice);
        let code_page =
            extension(MACHINE_INTEGERS).last_chunk().map(|&bytes| i32::from_le_bytes(order.turn(bytes)));
        let stated = Encoding::for_label_no_replacement(extension(ENCODING));
        let by_code_page = || match code_page? {
            UTF_8_CODE_PAGE => Some(UTF_8),
            page => Encoding::for_label_no_replacement(format!("windows-{page}").as_bytes()),
        };
        dictionary.encoding = given.or(stated).or_else(by_code_page).unwrap_or(WINDOWS_1252);
        dictionary.join_segments(&pairs(extension(LONG_STRINGS)))?;
        let long_names = pairs(extension(LONG_NAMES));
        for entry in &mut dictionary.entries {
            entry.name = long_names.get(&entry.name[..]).copied().unwrap_or(&entry.name).to_vec();
        }
        dictionary.read_long_labels(Words { bytes: extension(LONG_LABELS), order })?;
        dictionary.read_long_missing(Words { bytes: extension(LONG_MISSING), order })?;
        Ok(dictionary)
    }

    fn read_variable(&mut self, file: &mut Words<impl Read>) -> Result<()> {
        let [width, has_label, missing, format, _] =
            [file.integer()?, file.integer()?, file.integer()?, file.integer()?, file.integer()?];
        let name = file.array::<8>()?.trim_ascii_end().to_vec();
        if has_label == 1 {
            file.count().and_then(|length| file.run(length.next_multiple_of(4)))?;
        }
        ensure!((-3..=3).contains(&missing), "a variable has too many missing values");
        let mut bound = || file.array().map(|word| self.order.double(word));
        let missing_range = if missing < -1 { Some(bound()?..=bound()?) } else { None };
        let singles = if missing < -1 { -missing - 2 } else { missing };
        let missing = (0..singles).map(|_| file.run(8)).collect::<Result<_>>()?;
        // A string's further words have records of their own.
        let Ok(width) = usize::try_from(width) else {
            self.entries.last_mut().context("a string has no start")?.words += 1;
            return Ok(());
        };
        let (start, format) =
            (self.entries.last().map_or(0, |last| last.start + last.words), (format >> 16) as u8);
        self.entries.push(VariableRecord {
            name,
            width,
            start,
            words: 1,
            format,
            missing,
            missing_range,
            labels: Vec::new(),
        });
        Ok(())
    }

    fn read_labels(&mut self, file: &mut Words<impl Read>) -> Result<()> {
        let mut labels = Vec::new();
        for _ in 0..file.count()? {
            let (value, length) = (file.run(8)?, usize::from(file.array::<1>()?[0]));
            labels.push((value, file.run((length + 1).next_multiple_of(8) - 1)?[..length].to_vec()));
        }
        ensure!(file.integer()? == LABELLED_VARIABLES, "labels belong to no variable");
        for _ in 0..file.count()? {
            let place = file.count()?;
            let found = self.entries.binary_search_by_key(&place, |entry| entry.start + 1);
            self.entries[found.ok().context("labels belong to no variable")?]
                .labels
                .extend_from_slice(&labels);
        }
        Ok(())
    }

    fn join_segments(&mut self, widths: &HashMap<&[u8], &[u8]>) -> Result<()> {
        let mut entries = std::mem::take(&mut self.entries).into_iter();
        while let Some(mut entry) = entries.next() {
            if let Some(width) = widths.get(&entry.name[..]) {
                entry.width = str::from_utf8(width)?.trim().parse()?;
                let further = entries.by_ref().take(entry.width.saturating_sub(1) / RECKONED_SEGMENT);
                entry.words += further.map(|segment| segment.words).sum::<usize>();
            }
            self.entries.push(entry);
        }
        Ok(())
    }

    fn named(&mut self, name: &[u8]) -> Result<&mut VariableRecord> {
        self.entries
            .iter_mut()
            .find(|entry| entry.name.eq_ignore_ascii_case(name))
            .context("a variable is unknown")
    }

    /// Reads the value labels of strings that are wider than a word.
    fn read_long_labels(&mut self, mut record: Words<&[u8]>) -> Result<()> {
        while !record.bytes.is_empty() {
            let (entry, _width) = (self.named(&record.counted()?)?, record.integer()?);
            for _ in 0..record.count()? {
                entry.labels.push((record.counted()?, record.counted()?));
            }
        }
        Ok(())
    }

    fn read_long_missing(&mut self, mut record: Words<&[u8]>) -> Result<()> {
        while !record.bytes.is_empty() {
            let (entry, [count], length) =
                (self.named(&record.counted()?)?, record.array()?, record.count()?);
            for _ in 0..count {
                entry.missing.push(record.run(length)?);
            }
        }
        Ok(())
    }
}
