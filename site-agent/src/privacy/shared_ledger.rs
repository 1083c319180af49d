//! The file that the policy's `ledger` names, in which all of a site's state folders enter their private studies.
//!
//! Entries are only ever added, so merging one ledger into another twice changes nothing. It holds no secret.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_model::Privacy;
use htree_support::files::{self, Access};
use htree_support::mistake;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

/// What was answered to one question.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AnswerRecord {
    pub(super) cost: f64,
    /// The sites that share the noise.
    pub(super) sharers: usize,
    /// A digest of the exact sum, under the account's secret.
    pub(super) sum: String,
}

/// What was answered, by the digest of the question.
pub(super) type Answers = BTreeMap<String, AnswerRecord>;

/// What one state folder has spent on one study.
#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    /// The study's id, for whoever reads the file. Its coordinator chose it, so it identifies nothing.
    pub(super) study: String,
    pub(super) privacy: Privacy,
    /// With these, a state folder that was copied or restored cannot spend its study's budget again.
    pub(super) answers: Answers,
}

/// The private studies of all of a site's state folders.
#[derive(Serialize, Deserialize)]
pub(super) struct SharedLedger {
    format: u32,
    /// Where this ledger and those merged into it have been kept. It tells a ledger that was moved from one that was lost.
    paths: BTreeSet<PathBuf>,
    /// The entries, by the ids of their accounts.
    entries: BTreeMap<String, Entry>,
}

impl Default for SharedLedger {
    fn default() -> Self {
        Self { format: FORMAT, paths: BTreeSet::new(), entries: BTreeMap::new() }
    }
}

/// The one path of the ledger that is `named`, so that all agents take the same lock and replace no link.
pub(super) fn resolve(named: &Path, state_folder: &Path) -> Result<PathBuf> {
    let not_yet_made = || Some(named.parent()?.canonicalize().ok()?.join(named.file_name()?));
    let path = if named.is_symlink() || named.exists() { named.canonicalize().ok() } else { not_yet_made() };
    let is_usable = |path: &PathBuf| {
        let is_in_state = path.parent().is_some_and(|folder| files::is_same_file(folder, state_folder));
        // JSON holds no path that is not UTF-8.
        !path.is_dir() && !is_in_state && path.to_str().is_some()
    };
    path.filter(is_usable).ok_or_else(|| {
        mistake!(
            "the policy's `ledger` cannot be kept at {}; name a file in a folder that exists and is no state folder",
            named.display()
        )
    })
}

/// Waits until no other agent uses the ledger. The lock is on a file beside it, because saving replaces the ledger.
pub(super) fn lock(path: &Path) -> Result<File> {
    files::lock(&path.with_added_extension("lock"))
}

fn lost(path: &Path) -> anyhow::Error {
    mistake!(
        "the ledger {} is gone, so this site cannot tell what it has spent; restore it, or set `ledger` in the policy to where it was moved. If it is lost for good, put an empty file in its place and run the agent once with each state folder",
        path.display()
    )
}

impl SharedLedger {
    /// Gives `None` if there is no such file. An empty file is an empty ledger.
    fn load(path: &Path) -> Result<Option<Self>> {
        let parse = |bytes: Vec<u8>| {
            let ledger = if bytes.is_empty() { Ok(Self::default()) } else { serde_json::from_slice(&bytes) };
            // The parser's message could quote whatever file was named by mistake.
            ledger.ok().filter(|ledger| ledger.format == FORMAT).ok_or_else(|| mistake!(
                "{} is damaged, from a newer release, or no shared ledger; restore it, or correct `ledger` in the policy", path.display()
            ))
        };
        files::read_if_present(path)?.map(parse).transpose()
    }

    /// The ledger at `current`, with all that is in those which a state folder has `used`. Fails if one of those is lost.
    pub(super) fn gather(current: &Path, used: &[PathBuf]) -> Result<Self> {
        let mut ledger = match Self::load(current)? {
            None if used.iter().any(|path| path == current) => return Err(lost(current)),
            found => found.unwrap_or_default(),
        };
        let mut absent = Vec::new();
        for path in used.iter().filter(|path| *path != current) {
            let Some(earlier) = Self::load(path)? else {
                absent.push(path);
                continue;
            };
            ledger.paths.extend(earlier.paths);
            earlier.entries.into_iter().for_each(|(id, entry)| _ = ledger.enter(id, entry));
        }
        absent
            .into_iter()
            .find(|path| !ledger.paths.contains(*path))
            .map_or(Ok(ledger), |path| Err(lost(path)))
    }

    /// Whether no agent has written to it yet.
    pub(super) fn is_new(&self) -> bool {
        self.paths.is_empty()
    }

    /// Adds what is new in the `entry`, and gives all answers of its account.
    pub(super) fn enter(&mut self, id: String, mut entry: Entry) -> Answers {
        entry.answers.extend(self.entries.remove(&id).into_iter().flat_map(|known| known.answers));
        let answers = entry.answers.clone();
        if !answers.is_empty() {
            self.entries.insert(id, entry);
        }
        answers
    }

    /// The guarantee of each study that has been answered.
    pub(super) fn guarantees(&self) -> impl Iterator<Item = Privacy> {
        self.entries.values().map(|entry| entry.privacy)
    }

    /// The caller must hold the [`lock`], and have held it since it read the ledger.
    pub(super) fn save(&mut self, path: &Path) -> Result<()> {
        self.paths.insert(path.to_owned());
        files::write(path, serde_json::to_vec_pretty(self)?, Access::Owner)
    }
}
