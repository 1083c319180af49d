//! A question or a next study that the coordinator has proposed, and the files that belong to it.
//!
//! The agent keeps the proposals in its memory. A person's decision is a file of its own, so that it can be made while the agent runs.

use std::path::{Path, PathBuf};

use anyhow::Result;
use htree_proto::questions::NEXT_STUDY;
use htree_proto::wire;
use htree_support::files::{self, Access};
use serde::{Deserialize, Serialize};

/// The folder that holds a folder for each proposal.
const PROPOSALS: &str = "proposals";
const DECISION: &str = "decision";
const SHOWN: &str = "shown.json";
const VALIDATION_LIST: &str = "validate.csv";

/// What a person at the site has decided.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Decision {
    Approved,
    Refused,
}

/// A proposal, and what the site has bound itself to in answering it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Proposal {
    pub(crate) id: String,
    pub(crate) name: String,
    /// The question's file, or the next study's plan.
    pub(crate) text: String,
    /// The sites that are asked.
    pub(crate) sites: Vec<String>,
    /// The fingerprint of the table's files at the question's first sum.
    pub(crate) source: Option<String>,
    /// The digest of their rows in the study's columns.
    pub(crate) rows: Option<String>,
    /// The digest of the roster whose sums the site has let be seen.
    pub(super) roster: Option<String>,
}

impl From<wire::Proposal> for Proposal {
    fn from(wire::Proposal { id, name, text, sites }: wire::Proposal) -> Self {
        Self { id, name, text, sites, ..Self::default() }
    }
}

impl Proposal {
    pub(crate) fn is_next_study(&self) -> bool {
        self.name == NEXT_STUDY
    }

    /// A digest of all that a decision is about. The coordinator cannot move a decision to another text by keeping its id.
    pub(crate) fn key(&self) -> String {
        htree_proto::digest([&self.id, &self.name, &self.text].map(htree_proto::digest).concat())
    }

    pub(super) fn folder(&self, state: &Path) -> PathBuf {
        state.join(PROPOSALS).join(self.key())
    }

    /// The path of its file `name` in the `state` folder, ready to be written.
    fn new_file(&self, state: &Path, name: &str) -> Result<PathBuf> {
        let folder = self.folder(state);
        files::create_folder(&folder, Access::Owner).map(|()| folder.join(name))
    }

    /// What a person has decided, if anybody has. A damaged file decides nothing.
    pub(crate) fn decision(&self, state: &Path) -> Result<Option<Decision>> {
        let stored = files::read_if_present(&self.folder(state).join(DECISION))?;
        Ok(stored.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    pub(crate) fn decide(&self, state: &Path, decision: Decision) -> Result<()> {
        files::write(&self.new_file(state, DECISION)?, serde_json::to_vec(&decision)?, Access::Owner)
    }

    /// Where the question's list of rows to validate is to be written. It waits there for the answer.
    pub(crate) fn new_validation_list(&self, state: &Path) -> Result<PathBuf> {
        self.new_file(state, VALIDATION_LIST)
    }

    pub(crate) fn validation_list(&self, state: &Path) -> Result<Option<Vec<u8>>> {
        files::read_if_present(&self.folder(state).join(VALIDATION_LIST))
    }

    /// The file that says which text a person last saw under each name.
    pub(crate) fn shown_path(state: &Path) -> PathBuf {
        state.join(SHOWN)
    }

    /// Removes the files of all proposals but those on the `agenda`.
    pub(crate) fn remove_others(state: &Path, agenda: &[Self]) -> Result<()> {
        let kept = Vec::from_iter(agenda.iter().map(|proposal| proposal.folder(state)));
        let folders = std::fs::read_dir(state.join(PROPOSALS))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        folders.filter(|folder| !kept.contains(folder)).try_for_each(|folder| files::remove(&folder))
    }
}
