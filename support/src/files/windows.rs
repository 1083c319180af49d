//! Permissions and durability on Windows. An input's access control list is not copied: what is made
//! from it is for its owner alone.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::Command;
use std::sync::Once;

use tempfile::{Builder, NamedTempFile};

use super::access::Access;
use super::paths::folder_of;

/// Full control for the well-known identity "owner rights". A folder hands it down.
const OWNER_OF_FILE: &str = "*S-1-3-4:F";
const OWNER_OF_FOLDER: &str = "*S-1-3-4:(OI)(CI)F";

/// Gives `path` to its owner alone, unless `access` is the usual one. Some file systems have no permissions,
/// so a failure only draws a warning.
fn restrict(path: &Path, access: Access, grant: &str) {
    static WARNED: Once = Once::new();
    if matches!(access, Access::Usual) {
        return;
    }
    let output = Command::new("icacls").arg(path).args(["/inheritance:r", "/grant:r", grant]).output();
    if !output.is_ok_and(|output| output.status.success()) {
        let folder = folder_of(path).display();
        WARNED.call_once(|| tracing::warn!("cannot make files in {folder} private; check who can read them"));
    }
}

pub(super) fn create_folder(path: &Path, access: Access) -> io::Result<()> {
    if !path.is_dir() {
        fs::create_dir_all(path)?;
        restrict(path, access, OWNER_OF_FOLDER);
    }
    Ok(())
}

pub(super) fn create_draft(builder: Builder, path: &Path, access: Access) -> io::Result<NamedTempFile> {
    builder.tempfile_in(folder_of(path)).inspect(|file| restrict(file.path(), access, OWNER_OF_FILE))
}

/// Opens a log for reading and writing. It avoids append mode, in which Windows denies `set_len`.
pub(super) fn open_log(path: &Path) -> io::Result<File> {
    let is_new = !path.exists();
    let file = File::options().create(true).truncate(false).read(true).write(true).open(path)?;
    if is_new {
        restrict(path, Access::Owner, OWNER_OF_FILE);
    }
    Ok(file)
}

/// Flushes as far as the file system can.
pub(super) fn flush(file: &File) -> io::Result<()> {
    const INVALID_FUNCTION: i32 = 1;
    const NOT_SUPPORTED: i32 = 50;
    match file.sync_all() {
        Err(error) if matches!(error.raw_os_error(), Some(INVALID_FUNCTION | NOT_SUPPORTED)) => Ok(()),
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
        flushed => flushed,
    }
}
