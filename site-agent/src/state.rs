//! A site's state folder: its identity, and what it must remember of a study.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use htree_model::{Phase, ValidationList};
use htree_proto::identity::{Holder, certificate};
use htree_proto::masks::Credentials;
use htree_proto::{pack, unpack};
use htree_support::files::{self, Access};
use htree_support::mistake;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
const STATE: &str = "state.json";
const VALIDATION_LIST: &str = "validation_list";
pub(crate) const KEY: &str = "site.key";

/// How the site reaches its study, and proves who it is.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Enrolment {
    pub(crate) address: String,
    pub(crate) authority: String,
    pub(crate) certificate: String,
    /// Recognises the invite that was used, when it is given again.
    pub(crate) token_digest: String,
}

impl Enrolment {
    pub(crate) fn holder(&self) -> Result<Holder> {
        Holder::of(&certificate(&self.certificate)?)
    }
}

/// A study whose model is stored.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Finished {
    pub(crate) study: String,
    pub(crate) plan: String,
    pub(crate) evaluation: htree_model::Evaluation,
    /// Whether the coordinator knows that the model is stored.
    pub(crate) is_confirmed: bool,
}

/// What the agent remembers from one run to the next, in `state.json`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Memory {
    format: u32,
    pub(crate) enrolment: Option<Enrolment>,
    /// The number of the agent's latest run.
    pub(crate) run: u64,
    /// The study in progress, and a digest of the rows with which the site began it.
    began_with: Option<(String, String)>,
    /// Whether those rows were screened for hidden cells and keys. Release 0.1 did not, and omits this.
    is_screened: bool,
    /// The latest study, and for each topic the digest of the one roster whose sum the site has let be seen.
    exposed: (String, BTreeMap<Phase, String>),
    /// The rosters of each earlier study's topics, since a coordinator could go back to one.
    exposed_earlier: BTreeMap<String, BTreeMap<Phase, String>>,
    /// The policy file that was last given. It holds until another is.
    pub(crate) policy: Option<PathBuf>,
    /// The settings file that was last given. It holds until another is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) settings: Option<PathBuf>,
    /// Whether a run for the latest study was given `--mark`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) mark: bool,
    pub(crate) finished: Option<Finished>,
}

/// An open state folder, which no other agent can use meanwhile.
pub(crate) struct StateFolder {
    folder: PathBuf,
    pub(crate) memory: Memory,
    _lock: File,
}

impl Memory {
    /// Reads the memory of a state folder, or starts a fresh one if it has none.
    pub(crate) fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(STATE);
        let memory = files::read_if_present(&path)?
            .map_or(Ok(Memory { format: FORMAT, ..Memory::default() }), |bytes| {
                serde_json::from_slice(&bytes)
            });
        let memory = memory.with_context(|| {
            format!("{} is damaged; restore it, or remove it and enrol with a new invite", path.display())
        })?;
        if memory.format != FORMAT {
            return Err(mistake!(
                "{} has format {}, but this release reads format {FORMAT}; install a newer release",
                path.display(),
                memory.format
            ));
        }
        Ok(memory)
    }
}

impl StateFolder {
    pub(crate) fn exists(folder: &Path) -> bool {
        folder.join(STATE).exists()
    }

    /// Opens or makes the folder, and keeps other agents out of it.
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        files::create_folder(folder, Access::Owner)?;
        let lock = files::try_lock(&folder.join("lock"))?;
        let lock = lock.ok_or_else(|| {
            mistake!(
                "another site-agent is running with the state folder {}; stop it first",
                folder.display()
            )
        })?;
        Ok(Self { folder: folder.to_owned(), memory: Memory::read(folder)?, _lock: lock })
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// Numbers this run above all earlier ones, also those of a copy of the folder.
    pub(crate) fn begin_run(&mut self) -> Result<()> {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        self.memory.run = now.max(self.memory.run.saturating_add(1));
        self.save()
    }

    pub(crate) fn enrolment(&self) -> Result<&Enrolment> {
        self.memory.enrolment.as_ref().context("the site is not enrolled")
    }

    pub(crate) fn key(&self) -> Result<String> {
        files::read_text(&self.path(KEY))
    }

    pub(crate) fn credentials(&self) -> Result<Credentials> {
        let Enrolment { certificate, authority, .. } = self.enrolment()?;
        Credentials::new(certificate, &self.key()?, authority)
    }

    /// Whether the site has answered a question of `study` without noise.
    pub(crate) fn has_begun(&self, study: &str) -> bool {
        self.memory.began_with.as_ref().is_some_and(|(known, _)| known == study)
    }

    /// Whether the site began `study` under a release that did not screen its table.
    pub(crate) fn began_unscreened(&self, study: &str) -> bool {
        !self.memory.is_screened && self.has_begun(study)
    }

    /// Whether these are the rows with which the site began `study`. Its first sum may set them anew.
    pub(crate) fn keeps_to(&mut self, study: &str, rows_digest: &str, is_first_sum: bool) -> Result<bool> {
        match self.memory.began_with.as_ref().filter(|(known, _)| known == study) {
            Some((_, began_with)) if !is_first_sum => Ok(began_with == rows_digest),
            _ => {
                self.memory.began_with = Some((study.to_owned(), rows_digest.to_owned()));
                self.memory.is_screened = true;
                self.save().map(|()| true)
            }
        }
    }

    /// Whether `roster` is the one with which the site sums `topic`. The first sets it.
    pub(crate) fn keeps_roster(&mut self, study: &str, topic: Phase, roster: [u8; 32]) -> Result<bool> {
        if self.memory.exposed.0 != study {
            let known = (study.to_owned(), self.memory.exposed_earlier.remove(study).unwrap_or_default());
            let last = std::mem::replace(&mut self.memory.exposed, known);
            self.memory.exposed_earlier.extend(Some(last).filter(|(_, rosters)| !rosters.is_empty()));
        }
        if let Some(known) = self.memory.exposed.1.get(&topic) {
            return Ok(*known == hex::encode(roster));
        }
        self.memory.exposed.1.insert(topic, hex::encode(roster));
        self.save().map(|()| true)
    }

    /// Zero for the roster with which the study began, and another number for each other roster.
    pub(crate) fn variation(&self, study: &str, roster: [u8; 32]) -> u64 {
        let (known, rosters) = &self.memory.exposed;
        match rosters.get(&Phase::Statistics).filter(|_| known == study) {
            Some(first) if *first != hex::encode(roster) => u64::from_le_bytes(roster.as_chunks().0[0]),
            _ => 0,
        }
    }

    /// Stores the rows to validate that a `study` chose among those with this digest.
    pub(crate) fn keep_list(&self, study: &str, rows_digest: &str, list: &ValidationList) -> Result<()> {
        files::write(&self.path(VALIDATION_LIST), pack(&(study, rows_digest, list))?, Access::Owner)
    }

    /// The list that was [kept](Self::keep_list) for this `study` and these rows, if any.
    pub(crate) fn list(&self, study: &str, rows_digest: &str) -> Option<ValidationList> {
        let stored = files::read(&self.path(VALIDATION_LIST)).ok()?;
        let (its_study, its_rows, list): (String, String, _) = unpack(&stored).ok()?;
        (its_study == study && its_rows == rows_digest).then_some(list)
    }

    pub(crate) fn save(&self) -> Result<()> {
        files::write(&self.path(STATE), serde_json::to_vec_pretty(&self.memory)?, Access::Owner)
    }
}
