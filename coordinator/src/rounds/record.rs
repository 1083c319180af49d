//! All of a study that must outlive the coordinator's process.

use std::collections::{BTreeMap, BTreeSet};

use htree_model::{Evaluation, Model, Spending};
use htree_proto::identity::SiteName;
use serde::{Deserialize, Serialize};

use crate::attendance::Attendance;
use crate::job::{Job, RosterScope};

/// The state of a study that a checkpoint holds. The sums of each later question have one too, in which `study` is the question's id.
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
    /// The sites that have stored the results.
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
    /// The warnings that the results get from the rounds, and not from the job.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) warnings: Vec<String>,
    /// Each roster over which the sums of an analysis may have been seen.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) analysis_rosters: Vec<Vec<String>>,
    /// The model with the refits that a question first needed. Later questions use them too, and it is never handed out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) refitted: Option<Model>,
}

pub(super) fn names<'a>(sites: impl IntoIterator<Item = &'a SiteName>) -> Vec<String> {
    sites.into_iter().map(SiteName::to_string).collect()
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
            warnings: Vec::new(),
            analysis_rosters: Vec::new(),
            refitted: None,
        }
    }

    /// A study whose `job` was finished elsewhere, by these sites as far as they are known.
    pub(crate) fn of_finished(study: String, plan: String, job: Job, members: BTreeSet<SiteName>) -> Self {
        Self { sums_done: 1, job: Some(job), members, ..Self::new(study, plan) }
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
        htree_proto::doubts::merged(self.doubts.iter().map(|(site, warnings)| (site.as_str(), &warnings[..])))
    }

    /// Whether the job has taken its last sum.
    pub(crate) fn is_finished(&self) -> bool {
        self.job().and_then(Job::model).is_some()
    }

    /// The sites of the latest sum. Once the job is finished, they are those behind its analyses.
    fn last_roster(&self) -> Vec<String> {
        self.attendance.last().map_or_else(|| names(&self.members), |last| names(&last.present))
    }

    /// Every roster that the sums of an analysis could be compared with.
    pub(super) fn known_rosters(&self) -> Vec<Vec<String>> {
        [names(&self.members), self.last_roster()]
            .into_iter()
            .chain(self.analysis_rosters.iter().cloned())
            .collect()
    }

    /// What the job has measured so far, with the sites behind it.
    pub(crate) fn evaluation(&self) -> Evaluation {
        let mut evaluation = self.job().map(|job| job.evaluation().clone()).unwrap_or_default();
        evaluation.site_names = names(&self.members);
        evaluation.set_roster(&self.last_roster());
        evaluation.warnings.extend_from_slice(&self.warnings);
        evaluation
    }

    /// Adds a warning to the results. Returns `false` if they have it already.
    pub(super) fn warn(&mut self, warning: &str) -> bool {
        let is_new = !self.warnings.iter().any(|known| known == warning);
        self.warnings.extend(is_new.then(|| warning.to_owned()));
        is_new
    }

    /// The study's job, once the columns are agreed.
    pub(crate) fn job(&self) -> Option<&Job> {
        self.job.as_ref()
    }
}
