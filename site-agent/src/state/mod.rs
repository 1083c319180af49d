//! A site's state folder: its identity, and what it must remember of a study.

mod memory;
mod own_estimates;
mod proposal;
mod rosters;

pub(crate) use memory::{Enrolment, Finished, Memory};
use own_estimates::{OWN_ESTIMATES, OwnEstimates};
pub(crate) use proposal::{Decision, Proposal};
pub(crate) use rosters::{Exposure, RosterRule};

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use htree_model::{Schema, ValidationList};
use htree_proto::masks::Credentials;
use htree_proto::{pack, unpack};
use htree_support::files::{self, Access};
use htree_support::mistake;
use htree_table::Conventions;

use memory::STATE;

const VALIDATION_LIST: &str = "validation_list";
pub(crate) const KEY: &str = "site.key";

/// An open state folder, which no other agent can use meanwhile.
pub(crate) struct StateFolder {
    folder: PathBuf,
    pub(crate) memory: Memory,
    _lock: File,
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

    /// Whether the site has answered a request of `study` without noise.
    pub(crate) fn has_begun(&self, study: &str) -> bool {
        self.memory.rows_of(study).is_some()
    }

    /// Whether the site began `study` under a release that did not screen its table.
    pub(crate) fn began_unscreened(&self, study: &str) -> bool {
        !self.memory.is_screened && self.has_begun(study)
    }

    /// The conventions by which the table is read for a `study` that has this `schema`.
    pub(crate) fn conventions(&self, study: &str, schema: &Schema) -> Conventions {
        if self.began_unscreened(study) { Conventions::Release01 } else { Conventions::of(schema) }
    }

    /// Whether these are the rows with which the site began `study`. Its first sum may set them anew.
    pub(crate) fn keeps_to(&mut self, study: &str, rows_digest: &str, is_first_sum: bool) -> Result<bool> {
        match self.memory.rows_of(study) {
            Some(began_with) if !is_first_sum => Ok(began_with == rows_digest),
            _ => {
                self.memory.began_with = Some((study.to_owned(), rows_digest.to_owned()));
                self.memory.is_screened = true;
                self.save().map(|()| true)
            }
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

    /// The site's own estimates in the study or the open question with this `id`.
    pub(crate) fn own_estimates(&self, id: &str) -> OwnEstimates {
        let folder = self
            .memory
            .question(id)
            .map_or(self.folder().to_owned(), |question| question.folder(self.folder()));
        OwnEstimates { path: folder.join(OWN_ESTIMATES), owner: id.into() }
    }

    pub(crate) fn save(&self) -> Result<()> {
        files::write(&self.path(STATE), serde_json::to_vec_pretty(&self.memory)?, Access::Owner)
    }
}
