//! Permissions and durability on Unix.

use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::io::Errno;
use tempfile::{Builder, NamedTempFile};

use super::access::Access;
use super::paths::folder_of;

/// The bits that let a file's owner read and write it. Those for its group and for others follow.
const OWNER: u32 = 0o600;
const GROUP: u32 = 0o060;
const OTHERS: u32 = 0o006;
const ALL: u32 = OWNER | GROUP | OTHERS;
/// How file systems say that they cannot flush a file or a folder, as network shares do.
const CANNOT_FLUSH: [Errno; 5] = [Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOTTY, Errno::INVAL, Errno::NOSYS];

/// The group to which a file's group bits apply. It is `None` if the file has an access control list, because
/// the bits then apply to other users too.
fn group_of(path: &Path) -> Option<u32> {
    #[cfg(target_os = "linux")]
    if rustix::fs::getxattr(path, "system.posix_acl_access", &mut [0u8; 0][..]).is_ok() {
        return None;
    }
    path.metadata().ok().map(|metadata| metadata.gid())
}

/// The widest mode for a file of `group` that admits nobody whom the file or folder `guard` keeps out.
/// `bit` is the permission that it takes to get past `guard`, as it is written for others.
fn allowed_by(guard: &Path, bit: u32, group: Option<u32>) -> u32 {
    let mode = guard.metadata().map_or(0, |metadata| metadata.mode());
    let is_same_group = group.is_some() && group == group_of(guard);
    match (mode & (bit << 3) != 0, mode & bit != 0) {
        (true, true) => ALL,
        (true, false) if is_same_group => OWNER | GROUP,
        _ => OWNER,
    }
}

/// The mode for a file of `group` in `folder`, before the umask.
fn mode(access: Access, folder: &Path, group: Option<u32>) -> u32 {
    const READ: u32 = 0o4;
    const ENTER: u32 = 0o1;
    let folder = folder.canonicalize().unwrap_or_default();
    let allowed_by_input = |input: &Path| {
        let Ok(input) = input.canonicalize() else { return OWNER };
        // A private folder protects the input, and not an output that lies outside it.
        let guards = input.ancestors().skip(1).take_while(|ancestor| !folder.starts_with(ancestor));
        guards
            .fold(allowed_by(&input, READ, group), |mode, ancestor| mode & allowed_by(ancestor, ENTER, group))
    };
    match access {
        Access::Usual => ALL,
        Access::Owner => OWNER,
        Access::Like(inputs) => inputs.iter().fold(ALL, |mode, input| mode & allowed_by_input(input)),
    }
}

pub(super) fn create_folder(path: &Path, access: Access) -> io::Result<()> {
    let path = std::path::absolute(Path::new(".").join(path))?;
    let ancestor = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(&path);
    let mode = mode(access, ancestor, group_of(ancestor));
    // Whoever may read a folder may enter it.
    DirBuilder::new().mode(mode | (mode & 0o444) >> 2).recursive(true).create(&path)
}

pub(super) fn restrict(path: &Path) -> io::Result<()> {
    std::fs::set_permissions(path, Permissions::from_mode(path.metadata()?.mode() & 0o700))
}

pub(super) fn create_draft(mut builder: Builder, path: &Path, access: Access) -> io::Result<NamedTempFile> {
    let folder = folder_of(path);
    let group = match access {
        // Only a new file shows which group new files get here. Narrowing it afterwards would be too late.
        Access::Like(_) => group_of(builder.tempfile_in(folder)?.path()),
        Access::Usual | Access::Owner => None,
    };
    builder.permissions(Permissions::from_mode(mode(access, folder, group))).tempfile_in(folder)
}

pub(super) fn open_log(path: &Path) -> io::Result<File> {
    File::options().mode(OWNER).create(true).read(true).append(true).open(path)
}

fn cannot_flush(error: &io::Error) -> bool {
    Errno::from_io_error(error).is_some_and(|errno| CANNOT_FLUSH.contains(&errno))
}

/// Flushes as far as the file system can. On macOS `sync_all` asks for more than `fsync` does.
pub(super) fn flush(file: &File) -> io::Result<()> {
    flush_by(|| file.sync_all(), || Ok(rustix::fs::fsync(file)?))
}

fn flush_by(full: impl Fn() -> io::Result<()>, plain: impl Fn() -> io::Result<()>) -> io::Result<()> {
    full()
        .or_else(|error| if cannot_flush(&error) { plain() } else { Err(error) })
        .or_else(|error| if cannot_flush(&error) { Ok(()) } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn set_mode(path: &Path, mode: u32) {
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    }

    #[test]
    fn an_output_admits_nobody_whom_its_input_keeps_out() {
        let root = tempfile::tempdir().unwrap();
        let (ward, input) = (root.path().join("ward"), root.path().join("ward/t.csv"));
        fs::create_dir(&ward).and_then(|()| fs::write(&input, "")).unwrap();
        let (same, other) = (group_of(&input), group_of(&input).map(|group| group + 1));
        for (folder_mode, input_mode, out, group, expected) in [
            (0o755, 0o644, root.path(), other, ALL),
            (0o755, 0o400, root.path(), same, OWNER),
            (0o755, 0o640, root.path(), same, OWNER | GROUP),
            (0o755, 0o640, root.path(), other, OWNER),
            (0o755, 0o604, root.path(), other, OWNER),
            (0o700, 0o644, root.path(), same, OWNER),
            (0o700, 0o644, &ward, same, ALL),
        ] {
            set_mode(&ward, folder_mode);
            set_mode(&input, input_mode);
            assert_eq!(mode(Access::Like(&[&input]), out, group), expected, "{folder_mode:o} {input_mode:o}");
        }
    }

    #[test]
    fn a_flush_that_is_unsupported_is_no_failure_but_a_full_disk_is() {
        let fails = |errno: Errno| move || Err(errno.into());
        assert!(flush_by(fails(Errno::NOTSUP), fails(Errno::INVAL)).is_ok());
        assert!(flush_by(fails(Errno::NOTSUP), fails(Errno::NOSPC)).is_err());
        assert!(flush_by(fails(Errno::IO), || Ok(())).is_err());
    }
}
