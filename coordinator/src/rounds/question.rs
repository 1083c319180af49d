//! All of a later question that must outlive the coordinator's process.

use std::collections::BTreeMap;

use htree_model::Evaluation;
use htree_proto::identity::SiteName;
use serde::{Deserialize, Serialize};

use super::record::StudyRecord;
use crate::question_list::Asked;

/// What a site has said of a question.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Decision {
    /// It has the question, and nobody there has decided yet.
    Waiting,
    Approved,
    /// With the site's reason.
    Refused(String),
}

/// How a question has ended.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// With its results.
    Answered(Box<Evaluation>),
    /// Too few sites are willing; with their reasons.
    Refused(String),
    /// With the reason why its sums could not be taken.
    Failed(String),
    /// By the operator.
    Withdrawn,
}

/// The state of a question that its checkpoint holds.
#[derive(Clone, Serialize, Deserialize)]
pub struct QuestionRecord {
    /// The question.
    pub asked: Asked,
    pub(super) decisions: BTreeMap<SiteName, Decision>,
    /// Its job and rosters. The job is dropped once the question has ended.
    pub(super) sums: StudyRecord,
    /// How it has ended, if it has.
    pub outcome: Option<Outcome>,
}

impl QuestionRecord {
    /// A question about a study with this `plan`, which no site has seen yet.
    pub(super) fn new(asked: Asked, plan: &str) -> Self {
        let sums = StudyRecord::new(asked.id.clone(), plan.to_owned());
        Self { asked, decisions: BTreeMap::new(), sums, outcome: None }
    }

    pub(super) fn is_open(&self) -> bool {
        self.outcome.is_none()
    }

    pub(super) fn is_approved_by(&self, site: &SiteName) -> bool {
        self.decisions.get(site) == Some(&Decision::Approved)
    }

    /// The reason for which a `site` has refused it, if it has.
    pub(super) fn refusal_of(&self, site: &SiteName) -> Option<&str> {
        if let Decision::Refused(reason) = self.decisions.get(site)? { Some(reason) } else { None }
    }

    /// Its results, once it is answered.
    pub fn answer(&self) -> Option<&Evaluation> {
        if let Outcome::Answered(evaluation) = self.outcome.as_ref()? { Some(evaluation) } else { None }
    }

    /// Whether a `site` has yet to get its copy of the results. Each that approved the question gets one.
    pub(super) fn owes_answer_to(&self, site: &SiteName) -> bool {
        self.answer().is_some() && self.is_approved_by(site) && !self.sums.stored.contains(site)
    }
}
