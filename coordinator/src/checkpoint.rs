//! The record of a study or of a question on disk: two generations, each with a checksum.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use htree_proto::{digest, pack, unpack};
use htree_support::files::{self, Access, DraftFile};
use htree_support::mistake;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The format that is written. Earlier ones are read too: they only lack fields that have defaults.
const FORMAT: u32 = 3;
/// The checkpoints' file names, newest first.
pub(crate) const GENERATIONS: [&str; 2] = ["checkpoint", "checkpoint.previous"];

/// Writes a checkpoint, and keeps the one before. Its first line holds the format and the SHA-256 of the
/// rest, which is the record in MessagePack.
pub(crate) fn save(folder: &Path, record: &impl Serialize) -> Result<()> {
    let [latest, previous] = GENERATIONS.map(|name| folder.join(name));
    let body = pack(record)?;
    let mut draft = DraftFile::new(&latest, Access::Owner)?;
    draft.write(format!("{FORMAT} {}\n", digest(&body)).as_bytes())?;
    draft.write(&body)?;
    if latest.exists() {
        fs::rename(&latest, &previous).map_err(|error| files::explain("write", &previous, &error))?;
    }
    draft.finish()
}

/// The record in a checkpoint's bytes, or `None` if they are damaged.
fn decode<R: DeserializeOwned>(bytes: &[u8]) -> Result<Option<R>> {
    let head_len = bytes.iter().position(|&byte| byte == b'\n').map_or(0, |line_end| line_end + 1);
    let (head, body) = bytes.split_at(head_len);
    let head = str::from_utf8(head).ok().and_then(|head| head.trim_end().split_once(' '));
    match head.filter(|(_, checksum)| *checksum == digest(body)).and_then(|(format, _)| format.parse().ok()) {
        Some(1..=FORMAT) => unpack(body).map(Some),
        Some(format) => Err(mistake!(
            "the checkpoint has format {format}, but this release reads up to format {FORMAT}; install a newer release"
        )),
        None => Ok(None),
    }
}

/// The newest whole record, or `None` if there is none yet. It changes nothing.
pub(crate) fn read<R: DeserializeOwned>(folder: &Path) -> Result<Option<R>> {
    Ok(newest(folder)?.map(|(record, _)| record))
}

/// The newest whole record, after putting any damaged checkpoint aside. The caller must hold the folder's
/// lock.
pub(crate) fn recover<R: DeserializeOwned>(folder: &Path) -> Result<Option<R>> {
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
fn newest<R: DeserializeOwned>(folder: &Path) -> Result<Option<(R, Vec<PathBuf>)>> {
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
