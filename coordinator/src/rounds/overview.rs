//! Where the study, its sites and its questions stand, in words for the operator.

use htree_proto::identity::SiteName;

use super::question::{Decision, Outcome, QuestionRecord};
use super::{Activity, Rounds};
use crate::question_status::{QuestionState, QuestionStatus};

/// The [name of the phase](Rounds::phase_name) of a study before its first sum.
pub(crate) const ENROLLING: &str = "enrolling";
/// The [name of the phase](Rounds::phase_name) of a study that has succeeded.
pub(crate) const FINISHED: &str = "finished";

fn waiting_for(sites: impl IntoIterator<Item = String>) -> Option<String> {
    Some(Vec::from_iter(sites))
        .filter(|sites| !sites.is_empty())
        .map(|sites| format!("waiting for {}", sites.join(", ")))
}

impl Rounds {
    /// The sites that may take part in a sum.
    pub(super) fn eligible(&self) -> impl Iterator<Item = &SiteName> {
        self.sessions.sites().filter(|site| self.docket.is_eligible(site))
    }

    /// The sites that the current activity is waiting for.
    pub(super) fn awaited(&self) -> Vec<&SiteName> {
        match &self.activity {
            Activity::Gathering { .. } => {
                self.eligible().filter(|site| !self.sessions.is_present(site)).collect()
            }
            Activity::Collecting(collection) => collection.pending.iter().collect(),
            Activity::Resting { .. } => {
                self.sessions.sites().filter(|site| self.lacks_results(site)).collect()
            }
            Activity::Failing { .. } => {
                let is_there = |site| self.sessions.is_present(site) || self.sessions.is_at_hand(site);
                let unaware = self.sessions.iter().filter(|(_, session)| !session.knows_of_failure);
                unaware.map(|(site, _)| site).filter(|site| is_there(site)).collect()
            }
        }
    }

    fn lacks_results(&self, site: &SiteName) -> bool {
        !self.docket.study.stored.contains(site)
            || self.docket.questions.iter().any(|question| question.owes_answer_to(site))
    }

    /// Whom the study is waiting for, and why. Once it is finished, its first open question goes before the sites that lack results.
    pub(crate) fn waiting_for(&self) -> Option<String> {
        if let Some(question) = self.docket.question().or(self.docket.open_questions().next()) {
            return self
                .holds_up(question)
                .map(|waiting| format!("{waiting}, for the question {:?}", question.asked.name.as_str()));
        }
        let sites = self.awaited().into_iter().map(|site| format!("{site} ({})", self.state_of(site)));
        waiting_for(sites).or_else(|| self.is_gathering().then(|| self.shortfall()))
    }

    fn shortfall(&self) -> String {
        format!(
            "waiting for more sites: `min_sites` is {}, and {} can take part",
            self.quorum(),
            self.eligible().count()
        )
    }

    /// Whom an open `question` is waiting for, and why.
    fn holds_up(&self, question: &QuestionRecord) -> Option<String> {
        let has_turn = self.has_turn(question);
        let awaited = if has_turn { self.awaited() } else { Vec::new() };
        let hold_up = |site: &SiteName| match question.decisions.get(site) {
            Some(Decision::Refused(_)) => None,
            _ if !question.sums.is_eligible(site) => None,
            Some(Decision::Waiting) => Some("has not approved it"),
            None => Some("has not fetched it"),
            Some(Decision::Approved) if awaited.contains(&site) && self.sessions.is_present(site) => {
                Some("computing")
            }
            Some(Decision::Approved) if awaited.contains(&site) => Some(self.sessions.absence(site)),
            Some(Decision::Approved) => {
                (!has_turn && !self.sessions.is_at_hand(site)).then_some("not connected")
            }
        };
        let sites = self.sessions.sites().filter_map(|site| Some(format!("{site} ({})", hold_up(site)?)));
        let otherwise = match self.docket.question() {
            Some(current) if !has_turn => {
                format!("waiting for its turn, after {:?}", current.asked.name.as_str())
            }
            _ => self.shortfall(),
        };
        waiting_for(sites).or(Some(otherwise))
    }

    fn has_turn(&self, question: &QuestionRecord) -> bool {
        self.docket.question().is_some_and(|current| current.asked.id == question.asked.id)
    }

    /// The state of each question, oldest first.
    pub(crate) fn question_statuses(&self) -> Vec<QuestionStatus> {
        let status = |question: &QuestionRecord| {
            let job = question.sums.job().filter(|_| self.has_turn(question) && !self.is_gathering());
            let (state, problem) = match &question.outcome {
                None if job.is_some() => (QuestionState::Running, None),
                None => (QuestionState::Waiting, None),
                Some(Outcome::Answered(_)) => (QuestionState::Answered, None),
                Some(Outcome::Refused(reason)) => (QuestionState::Refused, Some(reason.clone())),
                Some(Outcome::Failed(reason)) => (QuestionState::Failed, Some(reason.clone())),
                Some(Outcome::Withdrawn) => (QuestionState::Withdrawn, None),
            };
            QuestionStatus {
                phase: job.map(|job| job.phase_name().to_owned()),
                waiting_for: question.is_open().then(|| self.holds_up(question)).flatten(),
                problem,
                sites: question.answer().map(|answer| answer.site_names.clone()).unwrap_or_default(),
                ..QuestionStatus::new(&question.asked, state)
            }
        };
        self.docket.questions.iter().map(status).collect()
    }

    /// Why the study has stopped, if it has.
    pub(crate) fn problem(&self) -> Option<&str> {
        if let Activity::Failing { stop, .. } = &self.activity { Some(&stop.reason) } else { None }
    }

    /// Whether the study is between sums, waiting for enough sites.
    pub(crate) fn is_gathering(&self) -> bool {
        matches!(self.activity, Activity::Gathering { .. })
    }

    /// Whether the study is finished, and no question has its turn.
    pub(crate) fn is_resting(&self) -> bool {
        matches!(self.activity, Activity::Resting { .. })
    }

    pub(crate) fn is_staying(&self) -> bool {
        self.is_staying
    }

    /// Whether the site has joined or stands by, and the study has not stopped waiting for it.
    pub(crate) fn is_present(&self, site: &SiteName) -> bool {
        self.sessions.is_present(site) || (self.finish.is_some() && self.sessions.is_at_hand(site))
    }

    /// What a site is doing, in a few words.
    pub(crate) fn state_of(&self, site: &SiteName) -> &str {
        let study = &self.docket.study;
        match &self.activity {
            _ if study.stored.contains(site) && !study.is_eligible(site) => {
                "has the model, but came too late to be in the study's results"
            }
            _ if study.stored.contains(site) => "has the model",
            _ if self
                .sessions
                .get(site)
                .is_some_and(|session| session.decision_on_study == Some(Decision::Waiting)) =>
            {
                "has not approved the study"
            }
            _ if self.finish.is_some() => "has not stored the model",
            _ if !self.sessions.is_present(site) => self.sessions.absence(site),
            _ if !study.is_eligible(site) => "came too late to train; will get the model",
            Activity::Collecting(collection) if collection.pending.contains(site) => "computing",
            _ => "ready",
        }
    }

    /// Where the study stands, in one word for the operator.
    pub(crate) fn phase_name(&self) -> &'static str {
        match (&self.activity, self.docket.study.job()) {
            _ if self.finish.is_some() => FINISHED,
            (Activity::Failing { .. }, _) => "stopped",
            (Activity::Collecting(_), Some(job)) => job.phase_name(),
            _ if !self.docket.study.is_under_way() => ENROLLING,
            _ => "paused",
        }
    }
}
