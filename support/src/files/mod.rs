//! Files that appear whole or not at all.

mod access;
mod paths;
#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod system;

pub use access::Access;
pub use paths::is_same_file;

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Result, anyhow};
use tempfile::NamedTempFile;

use crate::mistake;
use paths::folder_of;

/// An error about `path` that names the remedy.
pub fn explain(verb: &str, path: &Path, error: &io::Error) -> anyhow::Error {
    let problem = format!("cannot {verb} {}: {error}", path.display());
    match error.kind() {
        ErrorKind::NotFound
        | ErrorKind::IsADirectory
        | ErrorKind::NotADirectory
        | ErrorKind::AlreadyExists => mistake!("{problem}; check the path"),
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
            mistake!("{problem}; check its permissions, or choose another place")
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => {
            anyhow!("{problem}; nothing was damaged, so free some space and run the same command again")
        }
        _ => anyhow!(problem),
    }
}

/// The whole of a file.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).map_err(|error| explain("read", path, &error))
}

/// The whole of a file, or `None` if there is none.
pub fn read_if_present(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        read => read.map(Some).map_err(|error| explain("read", path, &error)),
    }
}

/// A UTF-8 file, less its byte-order mark.
pub fn read_text(path: &Path) -> Result<String> {
    let text = String::from_utf8(read(path)?)
        .map_err(|_| mistake!("{} is not UTF-8 text; save it as UTF-8", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// Makes a folder and its parents.
pub fn create_folder(path: &Path, access: Access) -> Result<()> {
    system::create_folder(path, access).map_err(|error| explain("create", path, &error))
}

/// Drafts that other threads may still be writing when the program is told to stop.
static DRAFTS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Removes every unfinished file, as the program ends.
#[cfg(feature = "program")]
pub(crate) fn remove_drafts() {
    DRAFTS.lock().iter().flat_map(|drafts| drafts.iter()).for_each(|draft| _ = fs::remove_file(draft));
}

/// A file being written. It takes its name when finished, and vanishes if dropped.
pub struct DraftFile {
    file: NamedTempFile,
    path: PathBuf,
}

impl DraftFile {
    /// Starts a file that will replace `path`.
    pub fn new(path: &Path, access: Access) -> Result<Self> {
        if path.exists() && !path.is_file() {
            return Err(mistake!("cannot write {}: it is not a plain file; name a file", path.display()));
        }
        let mut builder = tempfile::Builder::new();
        builder.prefix(".htree-").suffix(".part");
        let file = system::create_draft(builder, path, access);
        let file = file.map_err(|error| explain("write", path, &error.kind().into()))?;
        if let Ok(mut drafts) = DRAFTS.lock() {
            drafts.retain(|draft| draft.exists());
            drafts.push(file.path().to_owned());
        }
        Ok(Self { file, path: path.to_owned() })
    }

    /// Adds to the file.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.as_file().write_all(bytes).map_err(|error| explain("write", &self.path, &error))
    }

    /// The open file, for a library that writes to it directly.
    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    /// The file's temporary path, where it lies until it is finished.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Puts the file in place, so that it survives a power cut.
    pub fn finish(self) -> Result<()> {
        let persist = || {
            system::flush(self.file.as_file())?;
            self.file.persist(&self.path)?;
            // Not every system can open a folder, and the file is whole either way.
            File::open(folder_of(&self.path)).map_or(Ok(()), |folder| system::flush(&folder))
        };
        persist().map_err(|error| explain("write", &self.path, &error))
    }
}

/// Replaces a file in one step.
pub fn write(path: &Path, bytes: impl AsRef<[u8]>, access: Access) -> Result<()> {
    let mut draft = DraftFile::new(path, access)?;
    draft.write(bytes.as_ref())?;
    draft.finish()
}

/// Removes a file, or a folder with all that is in it, unless there is none.
pub fn remove(path: &Path) -> Result<()> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(explain("remove", path, &error)),
        _ => Ok(()),
    }
}

/// Leaves a file, or a folder with all that is in it, to its owner alone. On Windows they inherit that from a private folder.
pub fn restrict(path: &Path) -> Result<()> {
    #[cfg(unix)]
    system::restrict(path).map_err(|error| explain("restrict", path, &error))?;
    fs::read_dir(path).into_iter().flatten().flatten().try_for_each(|entry| restrict(&entry.path()))
}

/// Makes way for a new file or folder at `path`. One that is there gets the first free number after its name.
pub fn put_aside(path: &Path) -> Result<()> {
    let numbered = (1..).map(|number: u32| path.with_added_extension(number.to_string()));
    match numbered.take_while(|_| path.exists()).find(|free| !free.exists()) {
        Some(free) => fs::rename(path, free).map_err(|error| explain("move", path, &error)),
        None => Ok(()),
    }
}

/// Opens or makes a file that its owner alone can read. A writer must lock it and seek to its end.
pub fn open_log(path: &Path) -> Result<File> {
    system::open_log(path).map_err(|error| explain("open", path, &error))
}

/// Locks `path` until the returned file is dropped or the process dies. Returns `None` if another holds it.
pub fn try_lock(path: &Path) -> Result<Option<File>> {
    lock_with(path, File::try_lock)
}

/// Waits until nobody else holds the lock of `path`, and holds it until the returned file is dropped or the process dies.
pub fn lock(path: &Path) -> Result<File> {
    let file = open_log(path)?;
    file.lock().map_err(|error| explain("lock", path, &error))?;
    Ok(file)
}

/// Whether someone holds the lock of [`try_lock`]. Asking takes a shared lock for an instant, which does not count.
pub fn is_locked(path: &Path) -> Result<bool> {
    Ok(lock_with(path, File::try_lock_shared)?.is_none())
}

fn lock_with(path: &Path, attempt: fn(&File) -> Result<(), TryLockError>) -> Result<Option<File>> {
    let file = open_log(path)?;
    match attempt(&file) {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(explain("lock", path, &error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dropped_draft_leaves_the_old_file_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("table.csv");
        write(&path, "old", Access::Usual).unwrap();
        DraftFile::new(&path, Access::Usual).unwrap().write(b"half").unwrap();
        assert_eq!(read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
