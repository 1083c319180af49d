//! What the agent remembers from one run to the next.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use htree_model::Phase;
use htree_proto::identity::{Holder, certificate};
use htree_support::{files, mistake};
use serde::{Deserialize, Serialize};

use super::proposal::Proposal;

const FORMAT: u32 = 1;
pub(super) const STATE: &str = "state.json";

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
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Finished {
    pub(crate) study: String,
    pub(crate) plan: String,
    pub(crate) evaluation: htree_model::Evaluation,
    /// Whether the coordinator knows that the model is stored.
    pub(crate) is_confirmed: bool,
    /// The fingerprint of the table's files when they were last read, and the digest of their rows in the study's columns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) last_read: Option<(String, String)>,
    /// The fingerprint of the table's files when the results were last written, and whether those have marks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) completed: Option<(String, bool)>,
    /// The name of each question whose answer is stored, with the digest of the site's rows if it took part.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) answers: BTreeMap<String, Option<String>>,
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
    pub(super) began_with: Option<(String, String)>,
    /// Whether those rows were screened for hidden cells and keys. Release 0.1 did not, and omits this.
    pub(super) is_screened: bool,
    /// The latest study, and for each topic the digest of the one roster whose sum the site has let be seen.
    pub(super) exposed: (String, BTreeMap<Phase, String>),
    /// The rosters of each earlier study's topics, since a coordinator could go back to one.
    pub(super) exposed_earlier: BTreeMap<String, BTreeMap<Phase, String>>,
    /// The sites of each roster of the latest study's topics, and of its questions.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) rosters: Vec<Vec<String>>,
    /// The policy file that was last given. It holds until another is.
    pub(crate) policy: Option<PathBuf>,
    /// The settings file that was last given. It holds until another is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) settings: Option<PathBuf>,
    /// Whether a run for the latest study was given `--mark`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) mark: bool,
    pub(crate) finished: Option<Finished>,
    /// The id of the next study that the site has joined by an approval of its plan, until that study is finished.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) approved_study: Option<String>,
    /// What the coordinator last proposed, less the questions whose answers are stored.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) agenda: Vec<Proposal>,
    /// A digest of each analysis that the site has ever answered.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) analyses: BTreeSet<u64>,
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

    /// Whether a study needs the site's approval. The first has it from the invite, and one joined with `--next-study` from that flag.
    pub(crate) fn has_standing(&self) -> bool {
        self.finished.is_some() || self.approved_study.is_some()
    }

    /// The open question with this `id`.
    pub(crate) fn question(&self, id: &str) -> Option<&Proposal> {
        self.agenda.iter().find(|proposal| proposal.id == id && !proposal.is_next_study())
    }

    pub(crate) fn question_mut(&mut self, id: &str) -> Option<&mut Proposal> {
        self.agenda.iter_mut().find(|proposal| proposal.id == id && !proposal.is_next_study())
    }

    /// The digest of the rows with which the site began `study`, if it has answered any of its requests without noise.
    pub(crate) fn rows_of(&self, study: &str) -> Option<&str> {
        self.began_with.as_ref().filter(|(known, _)| known == study).map(|(_, rows)| &**rows)
    }
}
