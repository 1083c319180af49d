//! Numbers and runs of bytes, in a file's byte order.

use std::io::Read;

use anyhow::{Result, ensure};

pub(super) type Word = [u8; 8];

/// The number that stands for SPSS's system-missing value.
pub(super) const MISSING: f64 = f64::MIN;

#[derive(Clone, Copy)]
pub(super) struct ByteOrder {
    pub(super) is_big_endian: bool,
}

impl ByteOrder {
    /// From the file's order to little-endian, and back.
    pub(super) fn turn<const N: usize>(self, mut bytes: [u8; N]) -> [u8; N] {
        if self.is_big_endian {
            bytes.reverse();
        }
        bytes
    }

    pub(super) fn double(self, word: Word) -> f64 {
        f64::from_le_bytes(self.turn(word))
    }
}

pub(super) struct Words<R> {
    pub(super) bytes: R,
    pub(super) order: ByteOrder,
}

impl<R: Read> Words<R> {
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        self.bytes.read_exact(&mut array)?;
        Ok(array)
    }

    pub(super) fn integer(&mut self) -> Result<i32> {
        Ok(i32::from_le_bytes(self.order.turn(self.array()?)))
    }

    pub(super) fn long(&mut self) -> Result<u64> {
        Ok(u64::from_le_bytes(self.order.turn(self.array()?)))
    }

    pub(super) fn count(&mut self) -> Result<usize> {
        Ok(self.integer()?.try_into()?)
    }

    /// Takes memory only for bytes that are there.
    pub(super) fn run(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut run = Vec::new();
        ensure!(self.bytes.by_ref().take(length as u64).read_to_end(&mut run)? == length, "it is cut short");
        Ok(run)
    }

    /// A length, and so many bytes.
    pub(super) fn counted(&mut self) -> Result<Vec<u8>> {
        let length = self.count()?;
        self.run(length)
    }
}
