//! The study's record on disk: two generations, each with a checksum.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use htree_proto::{digest, pack, unpack};
use htree_support::files::{self, Access, Draft};
use htree_support::mistake;

use crate::rounds::Record;

/// Earlier formats are read too: they only lack fields that have defaults.
const FORMAT: u32 = 2;
pub(crate) const GENERATIONS: [&str; 2] = ["checkpoint", "checkpoint.previous"];

/// One line with the format and the SHA-256 of the rest, then the record in MessagePack.
pub(crate) fn save(folder: &Path, record: &Record) -> Result<()> {
    let [latest, previous] = GENERATIONS.map(|name| folder.join(name));
    let body = pack(record)?;
    let mut draft = Draft::new(&latest, Access::Owner)?;
    draft.write(format!("{FORMAT} {}\n", digest(&body)).as_bytes())?;
    draft.write(&body)?;
    if latest.exists() {
        fs::rename(&latest, &previous).map_err(|error| files::explain("write", &previous, &error))?;
    }
    draft.finish()
}

/// `None` if the bytes are damaged.
fn decode(bytes: &[u8]) -> Result<Option<Record>> {
    let (head, body) = bytes.split_at(bytes.iter().position(|&byte| byte == b'\n').map_or(0, |at| at + 1));
    let head = str::from_utf8(head).ok().and_then(|head| head.trim_end().split_once(' '));
    match head.filter(|(_, checksum)| *checksum == digest(body)).and_then(|(format, _)| format.parse().ok()) {
        Some(1..=FORMAT) => unpack(body).map(Some),
        Some(format) => Err(mistake!(
            "the checkpoint has format {format}, but this release reads up to format {FORMAT}; install a newer release"
        )),
        None => Ok(None),
    }
}

/// The newest whole record, or `None` if the study has not begun. It changes nothing.
pub(crate) fn read(folder: &Path) -> Result<Option<Record>> {
    Ok(newest(folder)?.map(|(record, _)| record))
}

/// Like [`read`], but it puts a damaged checkpoint aside, so the caller must hold the folder's lock.
pub(crate) fn recover(folder: &Path) -> Result<Option<Record>> {
    let Some((record, damaged)) = newest(folder)? else { return Ok(None) };
    for path in damaged {
        tracing::warn!("{} is damaged; resuming from the checkpoint before it", path.display());
        // Otherwise the next save would put it in the good one's place.
        fs::rename(&path, path.with_extension("damaged"))
            .map_err(|error| files::explain("move", &path, &error))?;
    }
    Ok(Some(record))
}

/// The newest whole record, and the damaged files that are newer.
fn newest(folder: &Path) -> Result<Option<(Record, Vec<PathBuf>)>> {
    let mut damaged = Vec::new();
    for path in GENERATIONS.map(|name| folder.join(name)) {
        let Some(bytes) = files::read_if_present(&path)? else { continue };
        match decode(&bytes)? {
            Some(record) => return Ok(Some((record, damaged))),
            None => damaged.push(path),
        }
    }
    if let Some(path) = damaged.first() {
        bail!(
            "{} is damaged, and there is no whole checkpoint before it; restore one from a backup, or start again with `coordinator next`",
            path.display()
        );
    }
    Ok(None)
}
