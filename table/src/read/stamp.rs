//! Telling, without reading them again, that a table and its settings have not changed.

use std::path::Path;
use std::time::{Duration, SystemTime};

use super::table_file::TableFile;

/// The coarsest clock of a file system, FAT's. An edit this soon after another may leave the same time.
const TICK: Duration = Duration::from_secs(2);

/// What the file system says of an input's files. It is taken before they are read.
#[derive(PartialEq)]
pub struct Stamp(Vec<FileStamp>);

#[derive(PartialEq)]
struct FileStamp {
    size: u64,
    modified: SystemTime,
    /// The inode and the time of its last change, which no program can set back.
    #[cfg(unix)]
    inode: (u64, i64, i64),
}

impl Stamp {
    /// The stamp of the files as they are now, or `None` if a later edit might not show in it.
    pub fn of(input: &TableFile) -> Option<Self> {
        input.files().map(FileStamp::of).collect::<Option<_>>().map(Self)
    }

    /// Whether the files are as they were when the stamp was taken.
    pub fn still_holds(&self, input: &TableFile) -> bool {
        Self::of(input).as_ref() == Some(self)
    }
}

impl FileStamp {
    fn of(path: &Path) -> Option<Self> {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;

        let metadata = path.metadata().ok()?;
        let modified = metadata.modified().ok()?;
        (modified.elapsed().ok()? > TICK).then(|| Self {
            size: metadata.len(),
            modified,
            #[cfg(unix)]
            inode: (metadata.ino(), metadata.ctime(), metadata.ctime_nsec()),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};

    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn save(path: &Path, text: &str, modified: SystemTime) {
        fs::write(path, text).unwrap();
        File::options().write(true).open(path).unwrap().set_modified(modified).unwrap();
    }

    #[test]
    fn an_edit_of_the_table_or_its_settings_shows() {
        let (folder, earlier) = (tempfile::tempdir().unwrap(), SystemTime::now() - 2 * HOUR);
        let mut input = TableFile::new(folder.path().join("t.csv"));
        input.settings = Some(folder.path().join("settings.toml"));
        input.files().for_each(|path| save(path, "1", earlier));
        for path in input.files() {
            let stamp = Stamp::of(&input).unwrap();
            assert!(stamp.still_holds(&input));
            save(path, "2", earlier + HOUR);
            assert!(!stamp.still_holds(&input));
        }
    }

    #[test]
    fn a_time_that_is_not_safely_past_vouches_for_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let input = TableFile::new(folder.path().join("t.csv"));
        save(&input.path, "1", SystemTime::now() + HOUR);
        assert!(Stamp::of(&input).is_none());
    }
}
