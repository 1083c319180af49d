//! All of a study that must outlive the coordinator's process.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use htree_model::{Fit, Phase, Spending};
use htree_proto::identity::SiteName;
use serde::{Deserialize, Serialize};

/// What a checkpoint holds.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    /// Tells this study from others in the same folder.
    pub(crate) study: String,
    /// The plan's text.
    pub(crate) plan: String,
    /// The number of sums done.
    pub(super) step: u64,
    pub(super) fit: Option<Fit>,
    /// The sites whose rows were counted.
    pub(super) members: BTreeSet<SiteName>,
    /// The sites that have the final model.
    pub(super) stored: BTreeSet<SiteName>,
    pub(crate) attendance: Vec<Attendance>,
    /// For each topic, the roster whose sum may have been seen. No other may be asked about it.
    #[serde(default)]
    pub(super) exposed: BTreeMap<Phase, BTreeSet<SiteName>>,
    /// Each site's doubts, as warnings: those with which it last joined, and then those on seeing the model.
    #[serde(default)]
    pub(super) doubts: BTreeMap<SiteName, Vec<String>>,
}

/// Who took part, from one sum on until the next entry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attendance {
    /// The phase of that sum.
    pub phase: Phase,
    /// The rounds done before it.
    pub round: u32,
    /// The sites whose shares were added.
    pub present: Vec<SiteName>,
    /// The others, and why not.
    pub absent: BTreeMap<SiteName, String>,
}

impl fmt::Display for Attendance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let present: Vec<&str> = self.present.iter().map(SiteName::as_str).collect();
        match self.phase {
            Phase::Statistics => write!(f, "From the start: ")?,
            Phase::Training => write!(f, "From round {}: ", self.round + 1)?,
            phase => write!(f, "From the phase {:?}: ", phase.name())?,
        }
        f.write_str(&present.join(", "))?;
        self.absent.iter().try_for_each(|(site, reason)| write!(f, "; without {site} ({reason})"))
    }
}

impl Record {
    /// A study that has not begun.
    pub fn new(study: String, plan: String) -> Self {
        Self {
            study,
            plan,
            step: 0,
            fit: None,
            members: BTreeSet::new(),
            stored: BTreeSet::new(),
            attendance: Vec::new(),
            exposed: BTreeMap::new(),
            doubts: BTreeMap::new(),
        }
    }

    /// Until a sum has been stored, or a private study has asked for one, the plan may still change.
    pub(crate) fn resumed_with(self, plan: String) -> Self {
        if self.may_change() { Self { plan, fit: None, ..self } } else { self }
    }

    /// A site pays for every private question that it answers, even if the sum is abandoned.
    pub(super) fn may_change(&self) -> bool {
        self.step == 0 && self.spending().is_none()
    }

    pub(crate) fn spending(&self) -> Option<Spending> {
        self.fit.as_ref()?.evaluation().privacy
    }

    pub(crate) fn doubts(&self) -> Vec<String> {
        self.doubts.values().flatten().cloned().collect()
    }

    /// The model in the making.
    pub fn fit(&self) -> Option<&Fit> {
        self.fit.as_ref()
    }
}
