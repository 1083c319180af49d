//! The audit log that both ends keep: JSON lines, each ending in a hash of itself and the line before.

mod command;
mod entry;
mod summary;

pub use command::Command;
pub use entry::Entry;
use summary::Summary;

use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use htree_support::files::{self, explain};
use htree_support::mistake;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// The log's name in a study folder and in a site's state folder.
pub const FILE: &str = "audit.jsonl";
const FORMAT: u32 = 1;
/// A line is its text, this, the hash in hexadecimal, and `"}`.
const HASH_KEY: &str = r#","hash":""#;

#[derive(Serialize, Deserialize)]
struct Line {
    format: u32,
    time: String,
    #[serde(flatten)]
    entry: Entry,
}

/// The part of a log that has been checked.
#[derive(Default)]
struct Chain {
    bytes: u64,
    lines: u64,
    /// The last line's hash; empty before the first.
    head: String,
}

impl Chain {
    fn hash(&self, text: &[u8]) -> String {
        hex::encode(Sha256::new().chain_update(&self.head).chain_update(text).finalize())
    }

    fn ending(hash: &str) -> String {
        format!("{HASH_KEY}{hash}\"}}\n")
    }

    /// Checks the whole lines that have been added since, and shows them to `each`.
    fn follow(&mut self, file: &File, path: &Path, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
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
            each(&line)?;
            *self = Self { bytes: self.bytes + line.len() as u64, lines: self.lines + 1, head: hash };
            line.clear();
        }
        Ok(())
    }
}

/// A log that is open for appending. Several processes may share it.
pub struct Log {
    file: File,
    path: PathBuf,
    chain: Chain,
}

impl Log {
    /// Opens or begins the log in `folder`.
    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        Ok(Self { file: files::open_log(&path)?, path, chain: Chain::default() })
    }

    /// Adds an entry, once what the file already holds has been checked.
    pub fn append(&mut self, entry: Entry) -> Result<()> {
        self.file.lock().map_err(|error| explain("lock", &self.path, &error))?;
        let appended = self.append_locked(entry);
        self.file.unlock().map_err(|error| explain("unlock", &self.path, &error)).and(appended)
    }

    fn append_locked(&mut self, entry: Entry) -> Result<()> {
        let unwritable = |error| explain("write", &self.path, &error);
        let length = self.file.metadata().map_err(unwritable)?.len();
        if length != self.chain.bytes {
            self.chain.follow(&self.file, &self.path, |_| Ok(()))?;
        }
        if length < self.chain.bytes {
            bail!(
                "{} was cut short while in use; find out by whom, then run the command again",
                self.path.display()
            );
        }
        if length > self.chain.bytes {
            // An entry is written before its message is sent, so half of one stands for nothing.
            self.file.set_len(self.chain.bytes).map_err(unwritable)?;
        }
        let time = time::UtcDateTime::now().truncate_to_second();
        let time = time.format(&time::format_description::well_known::Rfc3339)?;
        let mut line = serde_json::to_vec(&Line { format: FORMAT, time, entry })?;
        // The closing brace makes way for the hash.
        line.pop();
        let head = self.chain.hash(&line);
        line.extend(Chain::ending(&head).bytes());
        (&self.file).seek(SeekFrom::End(0)).map_err(unwritable)?;
        (&self.file).write_all(&line).map_err(unwritable)?;
        self.chain = Chain { bytes: self.chain.bytes + line.len() as u64, lines: self.chain.lines + 1, head };
        Ok(())
    }

    /// Logs the last hash. Noted elsewhere, it shows whether this log was later cut or written anew.
    pub fn announce(&self) {
        if self.chain.lines > 0 {
            tracing::info!("the audit log ends in {}", self.chain.head);
        }
    }
}

/// Checks the log at `path`, or in that folder, and sums it up. `head` is a hash that must be in it.
fn verify(path: &Path, head: Option<&str>) -> Result<Summary> {
    let path = if path.is_dir() { path.join(FILE) } else { path.to_owned() };
    let file = File::open(&path).map_err(|error| explain("read", &path, &error))?;
    let (mut chain, mut summary) = (Chain::default(), Summary::default());
    let mut sought = head.map(Chain::ending);
    chain.follow(&file, &path, |line| {
        sought.take_if(|ending| line.ends_with(ending.as_bytes()));
        let line = serde_json::from_slice(line).ok().filter(|line: &Line| line.format == FORMAT);
        let line =
            line.ok_or_else(|| mistake!("{} has a later format; install a newer release", path.display()))?;
        summary.count(line);
        Ok(())
    })?;
    if chain.lines == 0 {
        return Err(mistake!(
            "{} holds no entry; name an {FILE}, or the folder that has one",
            path.display()
        ));
    }
    if sought.is_some() {
        bail!(
            "no line of {} has that hash, so the log was cut or written anew; restore it from a backup",
            path.display()
        );
    }
    Ok(summary.ending_in(chain.head))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written() -> (tempfile::TempDir, Vec<u8>, String) {
        let folder = tempfile::tempdir().unwrap();
        let mut logs = [(); 2].map(|()| Log::open(folder.path()).unwrap());
        (0..3).for_each(|at| logs[at % 2].append(Entry::event("note", None, at.into())).unwrap());
        let bytes = std::fs::read(folder.path().join(FILE)).unwrap();
        (folder, bytes, logs[0].chain.head.clone())
    }

    #[test]
    fn any_changed_byte_and_any_missing_line_shows() {
        let (folder, bytes, head) = written();
        let is_whole = |bytes: &[u8]| {
            std::fs::write(folder.path().join(FILE), bytes).unwrap();
            verify(folder.path(), Some(&head)).is_ok()
        };
        assert!(is_whole(&bytes));
        for at in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[at] ^= 1;
            assert!(!is_whole(&changed), "byte {at}");
        }
        for gone in 0..3 {
            let mut lines: Vec<_> = bytes.split_inclusive(|&byte| byte == b'\n').collect();
            lines.remove(gone);
            assert!(!is_whole(&lines.concat()), "line {gone}");
        }
    }

    #[test]
    fn half_a_line_from_a_crash_is_dropped() {
        let (folder, bytes, head) = written();
        std::fs::write(folder.path().join(FILE), [&bytes[..], &bytes[..30]].concat()).unwrap();
        Log::open(folder.path()).unwrap().append(Entry::event("note", None, 3.into())).unwrap();
        assert!(verify(folder.path(), Some(&head)).unwrap().to_string().contains("4 entries"));
    }

    #[test]
    fn a_handle_that_does_not_append_by_itself_writes_at_the_end_too() {
        let (folder, bytes, head) = written();
        let path = folder.path().join(FILE);
        std::fs::write(&path, [&bytes[..], &bytes[..30]].concat()).unwrap();
        let file = File::options().read(true).write(true).open(&path).unwrap();
        Log { file, path, chain: Chain::default() }.append(Entry::event("note", None, 3.into())).unwrap();
        assert!(verify(folder.path(), Some(&head)).unwrap().to_string().contains("4 entries"));
    }
}
