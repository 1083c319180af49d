//! All of a study that must outlive the coordinator's process.

use std::collections::{BTreeMap, BTreeSet};

use htree_model::Spending;
use htree_proto::identity::SiteName;
use serde::{Deserialize, Serialize};

use crate::attendance::Attendance;
use crate::job::{Job, RosterScope};

/// The state of a study that a checkpoint holds.
#[derive(Clone, Serialize, Deserialize)]
pub struct StudyRecord {
    /// A random identifier that tells this study from others in the same folder.
    pub(crate) study: String,
    /// The plan's text.
    pub(crate) plan: String,
    /// The number of sums done.
    #[serde(rename = "step")]
    pub(super) sums_done: u64,
    /// The study's job, once the columns are agreed.
    #[serde(rename = "fit")]
    pub(super) job: Option<Job>,
    /// The roster of the first sum. No other site takes part in a later one.
    pub(super) members: BTreeSet<SiteName>,
    /// The sites that have stored the final model.
    pub(super) stored: BTreeSet<SiteName>,
    /// An entry for each change of the roster, oldest first.
    pub(crate) attendance: Vec<Attendance>,
    /// For each scope, the roster whose sum may have been seen. No other roster may be asked within that
    /// scope.
    #[serde(default, rename = "exposed")]
    pub(super) exposed_rosters: BTreeMap<RosterScope, BTreeSet<SiteName>>,
    /// Each site's doubts, as warnings: those with which it last joined, and then those on seeing the model.
    #[serde(default)]
    pub(super) doubts: BTreeMap<SiteName, Vec<String>>,
}

impl StudyRecord {
    /// A study that has not begun.
    pub fn new(study: String, plan: String) -> Self {
        Self {
            study,
            plan,
            sums_done: 0,
            job: None,
            members: BTreeSet::new(),
            stored: BTreeSet::new(),
            attendance: Vec::new(),
            exposed_rosters: BTreeMap::new(),
            doubts: BTreeMap::new(),
        }
    }

    /// The record to resume from. It takes `plan` as its plan's text, if that may still change.
    pub(crate) fn resumed_with(self, plan: String) -> Self {
        if self.may_change() { Self { plan, job: None, ..self } } else { self }
    }

    /// Whether the plan and the columns may still change. The first sum ends that. In a private study the
    /// first request does, because a site pays for every answer, even if the sum is abandoned.
    pub(super) fn may_change(&self) -> bool {
        !self.is_under_way() && self.spending().is_none()
    }

    /// Whether the first sum is done.
    pub(super) fn is_under_way(&self) -> bool {
        self.sums_done > 0
    }

    /// Whether `site` may take part in a sum. Once the study is under way, only its members may.
    pub(super) fn is_eligible(&self, site: &SiteName) -> bool {
        !self.is_under_way() || self.members.contains(site)
    }

    /// The privacy budget spent so far, once a private study has begun.
    pub(crate) fn spending(&self) -> Option<Spending> {
        self.job.as_ref()?.spending()
    }

    /// All sites' doubts, as warnings.
    pub(crate) fn doubts(&self) -> Vec<String> {
        self.doubts.values().flatten().cloned().collect()
    }

    /// The study's job, once the columns are agreed.
    pub(crate) fn job(&self) -> Option<&Job> {
        self.job.as_ref()
    }
}
