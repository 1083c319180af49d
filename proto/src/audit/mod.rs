//! The audit log that both ends keep: JSON lines, each ending in a hash of itself and the line before.

mod chain;
mod command;
mod entry;
mod line;
mod summary;

pub use command::Command;
pub use entry::AuditEntry;

use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use htree_support::files::{self, explain};
use htree_support::mistake;

use chain::HashChain;
use line::{FORMAT, LogLine};
use summary::AuditSummary;

/// The log's name in a study folder and in a site's state folder.
pub const FILE: &str = "audit.jsonl";

/// A log that is open for appending. Several processes may share it.
pub struct AuditLog {
    file: File,
    path: PathBuf,
    chain: HashChain,
}

impl AuditLog {
    /// Opens or begins the log in `folder`.
    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        Ok(Self { file: files::open_log(&path)?, path, chain: HashChain::default() })
    }

    /// Adds an entry, once what the file already holds has been checked.
    pub fn append(&mut self, entry: AuditEntry) -> Result<()> {
        self.file.lock().map_err(|error| explain("lock", &self.path, &error))?;
        let appended = self.append_locked(entry);
        self.file.unlock().map_err(|error| explain("unlock", &self.path, &error)).and(appended)
    }

    fn append_locked(&mut self, entry: AuditEntry) -> Result<()> {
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
            // An entry is written before its message is sent, so the message of half an entry was never sent.
            self.file.set_len(self.chain.bytes).map_err(unwritable)?;
        }
        let time = time::UtcDateTime::now().truncate_to_second();
        let time = time.format(&time::format_description::well_known::Rfc3339)?;
        let mut line = serde_json::to_vec(&LogLine { format: FORMAT, time, entry })?;
        // The closing brace makes way for the hash.
        line.pop();
        let head = self.chain.hash(&line);
        line.extend(HashChain::ending(&head).bytes());
        (&self.file).seek(SeekFrom::End(0)).map_err(unwritable)?;
        (&self.file).write_all(&line).map_err(unwritable)?;
        self.chain =
            HashChain { bytes: self.chain.bytes + line.len() as u64, lines: self.chain.lines + 1, head };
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
fn verify(path: &Path, head: Option<&str>) -> Result<AuditSummary> {
    let path = if path.is_dir() { path.join(FILE) } else { path.to_owned() };
    let file = File::open(&path).map_err(|error| explain("read", &path, &error))?;
    let (mut chain, mut summary) = (HashChain::default(), AuditSummary::default());
    let mut sought_ending = head.map(HashChain::ending);
    chain.follow(&file, &path, |line| {
        sought_ending.take_if(|ending| line.ends_with(ending.as_bytes()));
        let line = serde_json::from_slice(line).ok().filter(|line: &LogLine| line.format == FORMAT);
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
    if sought_ending.is_some() {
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

    /// A log of three lines from two writers: its folder, its bytes and its last hash.
    fn written() -> (tempfile::TempDir, Vec<u8>, String) {
        let folder = tempfile::tempdir().unwrap();
        let mut logs = [(); 2].map(|()| AuditLog::open(folder.path()).unwrap());
        (0..3).for_each(|number| {
            logs[number % 2].append(AuditEntry::event("note", None, number.into())).unwrap()
        });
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
        for offset in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[offset] ^= 1;
            assert!(!is_whole(&changed), "byte {offset}");
        }
        for removed in 0..3 {
            let mut lines: Vec<_> = bytes.split_inclusive(|&byte| byte == b'\n').collect();
            lines.remove(removed);
            assert!(!is_whole(&lines.concat()), "line {removed}");
        }
    }

    #[test]
    fn half_a_line_from_a_crash_is_dropped() {
        let (folder, bytes, head) = written();
        std::fs::write(folder.path().join(FILE), [&bytes[..], &bytes[..30]].concat()).unwrap();
        AuditLog::open(folder.path()).unwrap().append(AuditEntry::event("note", None, 3.into())).unwrap();
        assert!(verify(folder.path(), Some(&head)).unwrap().to_string().contains("4 entries"));
    }

    #[test]
    fn a_handle_that_does_not_append_by_itself_writes_at_the_end_too() {
        let (folder, bytes, head) = written();
        let path = folder.path().join(FILE);
        std::fs::write(&path, [&bytes[..], &bytes[..30]].concat()).unwrap();
        let file = File::options().read(true).write(true).open(&path).unwrap();
        AuditLog { file, path, chain: HashChain::default() }
            .append(AuditEntry::event("note", None, 3.into()))
            .unwrap();
        assert!(verify(folder.path(), Some(&head)).unwrap().to_string().contains("4 entries"));
    }
}
