//! The chain of hashes that shows whether a line of the log was changed or removed.

use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::path::Path;

use anyhow::{Result, bail};
use htree_support::files::explain;
use sha2::{Digest, Sha256};

/// A line is its text, this key, the hash in hexadecimal, and `"}`.
const HASH_KEY: &str = r#","hash":""#;

/// The part of a log that has been checked.
#[derive(Default)]
pub(super) struct HashChain {
    pub(super) bytes: u64,
    pub(super) lines: u64,
    /// The last line's hash; empty before the first.
    pub(super) head: String,
}

impl HashChain {
    /// The hash of the next line, whose `text` stops short of its ending.
    pub(super) fn hash(&self, text: &[u8]) -> String {
        hex::encode(Sha256::new().chain_update(&self.head).chain_update(text).finalize())
    }

    /// The end of a line that has this `hash`.
    pub(super) fn ending(hash: &str) -> String {
        format!("{HASH_KEY}{hash}\"}}\n")
    }

    /// Checks the whole lines that follow the checked part, and shows each to `visit`.
    pub(super) fn follow(
        &mut self,
        file: &File,
        path: &Path,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (mut reader, mut line) = (BufReader::new(file), Vec::new());
        let unreadable = |error| explain("read", path, &error);
        let ending_len = Self::ending("").len() + crate::DIGEST_DIGITS;
        reader.seek(SeekFrom::Start(self.bytes)).map_err(unreadable)?;
        while reader.read_until(b'\n', &mut line).map_err(unreadable)? > 0 && line.ends_with(b"\n") {
            let (text, ending) = line.split_at(line.len().saturating_sub(ending_len));
            let hash = self.hash(text);
            if ending != Self::ending(&hash).as_bytes() {
                bail!(
                    "{}, line {}: the hash chain breaks, so this line was changed or one before it removed; restore the log from a backup, or keep it under another name to begin a new one",
                    path.display(),
                    self.lines + 1
                );
            }
            visit(&line)?;
            *self = Self { bytes: self.bytes + line.len() as u64, lines: self.lines + 1, head: hash };
            line.clear();
        }
        Ok(())
    }
}
