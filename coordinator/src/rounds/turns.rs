//! A question's life: it is asked, waits for the sites' decisions, gets its turn, and ends.

use std::time::Duration;

use anyhow::{Context, Result};
use htree_proto::audit::AuditEntry;
use htree_proto::identity::SiteName;
use serde_json::json;

use super::question::{Decision, Outcome, QuestionRecord};
use super::{Action, Activity, Asked, Rounds};
use crate::job::Job;

impl Rounds {
    /// Takes up the new questions on the operator's list, ends those that are withdrawn, and forgets those that have been replaced.
    pub(super) fn follow_list(&mut self, list: Vec<Asked>, now: Duration) {
        let is_listed = |question: &QuestionRecord| list.iter().any(|asked| asked.id == question.asked.id);
        if self.docket.question().is_some_and(|question| !is_listed(question)) {
            self.rest(now);
        }
        let current = self.docket.question().map(|question| question.asked.id.clone());
        self.docket.questions.retain(is_listed);
        self.docket.turn = current.and_then(|id| self.docket.place_of(&id));
        for asked in list {
            if asked.study != self.docket.study.study {
                continue;
            }
            let is_withdrawn = asked.is_withdrawn;
            let place = self.docket.place_of(&asked.id).unwrap_or_else(|| {
                self.last_progress_at = now;
                self.docket.questions.push(QuestionRecord::new(asked, &self.docket.study.plan));
                self.docket.questions.len() - 1
            });
            if is_withdrawn && self.docket.questions[place].is_open() {
                self.close(place, Outcome::Withdrawn, now);
            }
        }
    }

    /// Notes what a site has said of the open question at a `place`.
    pub(super) fn note_decision(&mut self, place: usize, site: &SiteName, decision: Decision) {
        let question = &mut self.docket.questions[place];
        if question.decisions.insert(site.clone(), decision.clone()).as_ref() == Some(&decision) {
            return;
        }
        let Asked { id, name, .. } = &question.asked;
        let content = json!({ "id": id, "name": name, "decision": decision });
        self.actions.push(Action::Audit(AuditEntry::event("decision", Some(site), content)));
        if let Decision::Refused(reason) = &decision {
            self.actions.push(Action::Warn(format!("{site} will not answer {:?}: {reason}", name.as_str())));
        }
        self.actions.push(Action::SaveQuestion(id.clone()));
        if let Some(session) = self.sessions.get_mut(site).filter(|_| self.docket.turn == Some(place)) {
            session.offers = None;
        }
    }

    /// Ends each question that so many sites have refused that it can have no quorum.
    pub(super) fn close_refused(&mut self, now: Duration) {
        for place in 0..self.docket.questions.len() {
            let question = &self.docket.questions[place];
            if !question.is_open() {
                continue;
            }
            let asked = Vec::from_iter(self.sessions.sites().filter(|site| question.sums.is_eligible(site)));
            let refusals = Vec::from_iter(
                asked.iter().filter_map(|site| Some(format!("{site}: {}", question.refusal_of(site)?))),
            );
            if !refusals.is_empty() && asked.len() - refusals.len() < self.quorum_of(asked.len()) {
                self.close(place, Outcome::Refused(refusals.join("; ")), now);
            }
        }
    }

    /// Whether a quorum of sites have approved a `question`, and are there to answer it.
    pub(super) fn is_ready(&self, question: &QuestionRecord) -> bool {
        let asked = Vec::from_iter(self.sessions.sites().filter(|site| question.sums.is_eligible(site)));
        let ready =
            asked.iter().filter(|site| question.is_approved_by(site) && self.sessions.is_at_hand(site));
        question.is_open() && ready.count() >= self.quorum_of(asked.len())
    }

    /// Gives the turn to the first question in line that is ready. Returns whether there is one.
    pub(super) fn take_turn(&mut self, now: Duration) -> bool {
        let count = self.docket.questions.len();
        let mut line = (0..count).map(|place| (self.first_in_line + place) % count);
        self.docket.turn = line.find(|&place| self.is_ready(&self.docket.questions[place]));
        if self.docket.turn.is_some() {
            self.sessions.begin_job();
            self.keyed_roster = None;
            self.activity = Activity::Gathering { deadline: now + self.plan.federation.deadline() };
        }
        self.docket.turn.is_some()
    }

    /// Sends the current question to the end of the line, because its sites have not come. It keeps its sums so far.
    pub(super) fn give_up_turn(&mut self, now: Duration) {
        self.first_in_line = self.docket.turn.map_or(0, |place| place + 1);
        self.rest(now);
    }

    /// Takes no more sums, until a question gets its turn.
    pub(super) fn rest(&mut self, now: Duration) {
        self.docket.turn = None;
        self.sessions.begin_job();
        self.activity = Activity::Resting { deadline: now + self.plan.federation.deadline() };
    }

    /// Ends the current question, whose job is finished, and keeps any refits that it made.
    pub(super) fn close_answered(&mut self, now: Duration) -> Result<()> {
        let (place, sums) = (self.docket.turn.context("no question has its turn")?, self.docket.current());
        let (mut evaluation, study) = (sums.evaluation(), &self.docket.study);
        evaluation.warnings.extend(htree_proto::doubts::merged(
            sums.members.iter().filter_map(|site| Some((site.as_str(), &sums.doubts.get(site)?[..]))),
        ));
        let kept = study
            .refitted
            .as_ref()
            .or(study.job().and_then(Job::model))
            .map_or(0, |model| model.refit_count());
        if let Some(model) = sums.job().and_then(Job::model).filter(|model| model.refit_count() > kept) {
            self.docket.study.refitted = Some(model.clone());
            self.actions.push(Action::Save);
        }
        self.actions.push(Action::PublishAnswer(self.docket.questions[place].asked.id.clone()));
        self.close(place, Outcome::Answered(evaluation.into()), now);
        Ok(())
    }

    pub(super) fn close(&mut self, place: usize, outcome: Outcome, now: Duration) {
        let question = &mut self.docket.questions[place];
        let Asked { id, name, .. } = &question.asked;
        let content = match &outcome {
            Outcome::Answered(evaluation) => {
                json!({ "id": id, "name": name, "sites": evaluation.site_names, "study": id, "spending": evaluation.privacy })
            }
            other => json!({ "id": id, "name": name, "without_answer": other }),
        };
        self.actions.push(Action::Audit(AuditEntry::event("answer", None, content)));
        if let Outcome::Failed(reason) = &outcome {
            self.actions.push(Action::Warn(format!("the question {:?} has failed: {reason}", name.as_str())));
        }
        self.actions.push(Action::SaveQuestion(id.clone()));
        (question.outcome, question.sums.job) = (Some(outcome), None);
        if self.docket.turn == Some(place) {
            self.rest(now);
        }
    }
}
