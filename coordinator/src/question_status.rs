//! Where a question stands.

use std::fmt;

use htree_proto::questions::QuestionName;
use serde::{Deserialize, Serialize};

use crate::question_list::Asked;

/// The folder, within a study's, that holds a folder of results for each answered question.
pub const ANSWERS: &str = "answers";
/// The name of a report, the study's or a question's.
pub const REPORT: &str = "report.html";

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum QuestionState {
    Waiting,
    Running,
    Answered,
    Refused,
    Failed,
    Withdrawn,
}

/// One question's line of the status.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct QuestionStatus {
    pub(crate) id: String,
    pub(crate) name: QuestionName,
    pub(crate) state: QuestionState,
    /// The phase of its job, while that is running.
    pub(crate) phase: Option<String>,
    /// Whom it is waiting for, and why.
    pub(crate) waiting_for: Option<String>,
    /// Why it was refused, or has failed.
    pub(crate) problem: Option<String>,
    /// The sites behind its answer.
    pub(crate) sites: Vec<String>,
    /// The path of its report within the study folder, once it is answered.
    pub(crate) report: Option<String>,
}

impl QuestionStatus {
    pub(crate) fn new(Asked { id, name, .. }: &Asked, state: QuestionState) -> Self {
        let report = (state == QuestionState::Answered).then(|| format!("{ANSWERS}/{name}/{REPORT}"));
        let (phase, waiting_for, problem, sites) = Default::default();
        Self { id: id.clone(), name: name.clone(), state, phase, waiting_for, problem, sites, report }
    }

    /// The status of a question on the operator's list, given the one that `serve` last wrote for it, if any.
    pub(crate) fn of_listed(asked: &Asked, written: Option<&Self>, is_serving: bool) -> Self {
        match written {
            Some(status) if !status.is_open() => status.clone(),
            _ if asked.is_withdrawn => Self::new(asked, QuestionState::Withdrawn),
            Some(status) if is_serving || status.state == QuestionState::Waiting => status.clone(),
            _ => Self::new(asked, QuestionState::Waiting),
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.state, QuestionState::Waiting | QuestionState::Running)
    }
}

/// Writes the state in a few words, without the question's name.
impl fmt::Display for QuestionStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let problem = self.problem.as_deref().unwrap_or_default();
        match self.state {
            QuestionState::Waiting => {
                f.write_str(self.waiting_for.as_deref().unwrap_or("waiting for `serve`"))
            }
            QuestionState::Running => write!(f, "running ({})", self.phase.as_deref().unwrap_or_default()),
            QuestionState::Answered => write!(f, "answered by {}", self.sites.join(", ")),
            QuestionState::Refused => write!(f, "refused by {problem}"),
            QuestionState::Failed => write!(f, "failed: {problem}"),
            QuestionState::Withdrawn => f.write_str("withdrawn"),
        }
    }
}
