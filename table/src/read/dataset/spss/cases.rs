//! The cases' words: plain, as byte codes, or as byte codes in zlib blocks.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Result, bail, ensure};
use flate2::bufread::ZlibDecoder;

use super::dictionary::Dictionary;
use super::words::{MISSING, Word, Words};

const ZLIB_HEADER: u64 = 24;

/// The byte codes that stand for no whole number.
const PADDING: u8 = 0;
const END_OF_FILE: u8 = 252;
const RAW_WORD: u8 = 253;
const SPACES: u8 = 254;
const SYSTEM_MISSING: u8 = 255;

pub(super) struct Cases {
    file: Words<Box<dyn BufRead>>,
    /// The bias of the byte codes, if the file has such.
    bias: Option<f64>,
    /// The codes of this group of eight that are still to come.
    codes: std::array::IntoIter<u8, 8>,
}

/// One zlib stream after another.
struct Blocks<R>(Option<ZlibDecoder<R>>);

impl<R: BufRead> Read for Blocks<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(block) = &mut self.0 {
            let read = block.read(buffer)?;
            if read > 0 || buffer.is_empty() || block.get_mut().fill_buf()?.is_empty() {
                return Ok(read);
            }
            self.0 = self.0.take().map(|ended| ZlibDecoder::new(ended.into_inner()));
        }
        Ok(0)
    }
}

impl Cases {
    /// `bytes` go on after the `dictionary`.
    pub(super) fn new(mut bytes: impl BufRead + 'static, dictionary: &Dictionary) -> Result<Self> {
        let Dictionary { order, compression, bias, .. } = *dictionary;
        let bytes: Box<dyn BufRead> = match compression {
            0 | 1 => Box::new(bytes),
            2 => {
                let mut header = Words { bytes: &mut bytes, order };
                let [start, trailer, _] = [header.long()?, header.long()?, header.long()?];
                let blocks = bytes.take(trailer.saturating_sub(start).saturating_sub(ZLIB_HEADER));
                Box::new(BufReader::new(Blocks(Some(ZlibDecoder::new(blocks)))))
            }
            _ => bail!("its compression is unknown"),
        };
        Ok(Self {
            file: Words { bytes, order },
            bias: (compression > 0).then_some(bias),
            codes: Default::default(),
        })
    }

    fn raw(&mut self) -> Result<Option<Word>> {
        if self.file.bytes.fill_buf()?.is_empty() { Ok(None) } else { self.file.array().map(Some) }
    }

    fn word(&mut self) -> Result<Option<Word>> {
        let (Some(bias), order) = (self.bias, self.file.order) else { return self.raw() };
        let number = |value: f64| Ok(Some(order.turn(value.to_le_bytes())));
        loop {
            match self.codes.next() {
                None => match self.raw()? {
                    Some(codes) => self.codes = codes.into_iter(),
                    None => return Ok(None),
                },
                Some(PADDING) => {}
                Some(END_OF_FILE) => return Ok(None),
                Some(RAW_WORD) => return self.file.array().map(Some),
                Some(SPACES) => return Ok(Some([b' '; 8])),
                Some(SYSTEM_MISSING) => return number(MISSING),
                Some(code) => return number(f64::from(code) - bias),
            }
        }
    }

    /// Fills `case` with the next one. Returns `false` at the end.
    pub(super) fn next(&mut self, case: &mut [Word]) -> Result<bool> {
        for (nth, slot) in case.iter_mut().enumerate() {
            let Some(word) = self.word()? else {
                ensure!(nth == 0, "the last case is cut short");
                return Ok(false);
            };
            *slot = word;
        }
        Ok(true)
    }
}
