//! Noticing that a file has changed, without reading it.

use std::path::PathBuf;
use std::time::SystemTime;

pub(super) struct FileWatch {
    path: PathBuf,
    /// When the file was last seen to be written, and its length then.
    stamp: Option<(SystemTime, u64)>,
}

impl FileWatch {
    /// To this watch, the file does not exist yet.
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, stamp: None }
    }

    /// Whether the file has changed since this was last asked.
    pub(super) fn has_changed(&mut self) -> bool {
        let stamp = self.path.metadata().and_then(|metadata| Ok((metadata.modified()?, metadata.len()))).ok();
        std::mem::replace(&mut self.stamp, stamp) != stamp
    }
}
