//! What each kind of report from a site does to the study.

use std::time::Duration;

use htree_proto::audit::AuditEntry;
use htree_proto::doubts;
use htree_proto::identity::SiteName;
use htree_proto::questions::{NEXT_STUDY, next_study_id};
use htree_proto::wire::decision::Verdict;
use htree_proto::wire::report::Body;
use htree_proto::wire::{Doubt, Farewell, Report, Standing, Stop, Stored, instruction};
use htree_support::failure::printable;
use serde_json::json;

use super::question::Decision;
use super::sessions::Session;
use super::{Action, Activity, Rounds};

/// A site's reason for refusing is cut to so many characters.
const LONGEST_REASON: usize = 400;

/// A site's `reason` as a short line that is safe to print.
fn one_line(reason: &str) -> String {
    printable(reason).replace('\n', " ").chars().take(LONGEST_REASON).collect()
}

impl Rounds {
    /// Takes a report. One that does not suit the current activity only opens a call.
    pub(super) fn receive(
        &mut self,
        site: SiteName,
        Report { run, body, held_model, .. }: Report,
        now: Duration,
    ) {
        let Some(session) = self.sessions.get_mut(&site) else {
            return self.dismiss(
                site,
                run,
                "this site is not part of the study; ask its operator for a new invite",
            );
        };
        if run < session.run {
            return self.dismiss(
                site,
                run,
                "a newer agent is running with this site's identity; run only one, from one state folder",
            );
        }
        if run > session.run {
            // What an earlier run sent may rest on other data, so no sum may include it.
            *session = Session { run, ..Session::default() };
            self.keyed_roster = None;
            if matches!(&self.activity, Activity::Collecting(collection) if collection.roster.contains(&site))
            {
                self.activity = Activity::Gathering { deadline: now + self.plan.federation.deadline() };
            }
        }
        (session.is_listening, session.absence, session.held_model) = (true, None, held_model);
        let record = self.docket.current();
        match (body, &mut self.activity) {
            (None, _) => (session.standing, session.lacks_model) = (None, true),
            (Some(Body::Standing(standing)), _) => self.note_standing(&site, standing),
            (Some(Body::Join(join)), Activity::Gathering { .. } | Activity::Collecting(_))
                if join.study == record.study && join.plan_digest == htree_proto::digest(&record.plan) =>
            {
                session.offers = Some(join.columns.into_iter().map(Into::into).collect());
                self.docket.current_mut().doubts.remove(&site);
                self.note_doubts(&site, &join.doubts);
                if join.table_has_changed {
                    let warning = format!(
                        "The table of {site} has changed since the model was trained. These results rest on it as it now is, and the study's own do not."
                    );
                    self.actions.push(Action::Warn(warning.clone()));
                    self.docket.current_mut().doubts.entry(site).or_default().push(warning);
                }
            }
            (
                Some(body @ (Body::Key(_) | Body::Share(_) | Body::Seed(_))),
                Activity::Collecting(collection),
            ) => {
                let is_stale = matches!(&body, Body::Key(key) if key.study != record.study);
                let has_right_size = is_stale || collection.add(&site, body);
                if !has_right_size {
                    self.sessions.excuse(&site, "sent an update of the wrong size");
                    self.dismiss(
                        site,
                        run,
                        "the update has the wrong size; install the release that the coordinator runs",
                    );
                }
            }
            (Some(Body::Stored(stored)), _) => self.note_stored(site, stored),
            (Some(Body::Refusal(refusal)), _) => {
                let reason = one_line(&refusal.reason);
                self.actions.push(Action::Warn(format!("{site} will not go on: {reason}")));
                (session.offers, session.standing) = (None, None);
                self.sessions.excuse(&site, &format!("refused: {reason}"));
                self.dismiss(site, run, &reason);
            }
            _ => {}
        }
    }

    /// Takes note of which model a site holds, and of its decisions.
    fn note_standing(&mut self, site: &SiteName, standing: Standing) {
        for decision in &standing.decisions {
            let open =
                self.docket.place_of(&decision.id).filter(|&place| self.docket.questions[place].is_open());
            let said = match decision.verdict() {
                Verdict::Waiting => Decision::Waiting,
                Verdict::Approved => Decision::Approved,
                Verdict::Refused => Decision::Refused(one_line(&decision.reason)),
            };
            match open {
                Some(place) => self.note_decision(place, site, said),
                None if decision.id == next_study_id(&self.docket.study.plan) => {
                    self.note_decision_on_study(site, said)
                }
                None => {}
            }
        }
        if let Some(session) = self.sessions.get_mut(site) {
            session.lacks_model = standing.study != self.docket.study.study;
            session.standing = Some(standing);
        }
    }

    /// Notes what a site has said of this study, which is a next one to it.
    fn note_decision_on_study(&mut self, site: &SiteName, decision: Decision) {
        if let Decision::Refused(reason) = &decision {
            self.sessions.excuse(site, &format!("refused: {reason}"));
        }
        let Some(session) = self.sessions.get_mut(site) else { return };
        if session.decision_on_study.replace(decision.clone()).as_ref() == Some(&decision) {
            return;
        }
        let content =
            json!({ "id": next_study_id(&self.docket.study.plan), "name": NEXT_STUDY, "decision": decision });
        self.actions.push(Action::Audit(AuditEntry::event("decision", Some(site), content)));
        if let Decision::Refused(reason) = decision {
            self.actions.push(Action::Warn(format!("{site} will not go on: {reason}")));
        }
    }

    /// Takes note that a site has stored the study's model, or a question's results.
    fn note_stored(&mut self, site: SiteName, Stored { study: id, doubts }: Stored) {
        let Some(session) = self.sessions.get_mut(&site).filter(|_| self.finish.is_some()) else { return };
        if let Some(place) =
            self.docket.place_of(&id).filter(|&place| !self.docket.questions[place].is_open())
        {
            session
                .standing
                .iter_mut()
                .for_each(|standing| standing.decisions.retain(|decision| decision.id != id));
            if self.docket.questions[place].sums.stored.insert(site) {
                self.actions.push(Action::SaveQuestion(id));
            }
        } else if id == self.docket.study.study {
            (session.is_listening, session.lacks_model, session.standing) = (false, false, None);
            let (run, study) = (session.run, &mut self.docket.study);
            // The site leaves on the farewell, so a restart must not wait for it.
            if study.stored.insert(site.clone()) {
                let warnings = doubts::warnings(site.as_str(), &doubts);
                self.actions.extend(warnings.iter().cloned().map(Action::Warn));
                self.actions.extend(
                    (!warnings.is_empty() && study.members.contains(&site)).then_some(Action::AmendReports),
                );
                study.doubts.entry(site.clone()).or_default().extend(warnings);
                self.actions.push(Action::Save);
            }
            let farewell = Farewell { has_questions: self.docket.open_questions().next().is_some() };
            self.actions.push(Action::Instruct(site, run, instruction::Body::Farewell(farewell)));
        }
    }

    fn note_doubts(&mut self, site: &SiteName, site_doubts: &[Doubt]) {
        let warnings = doubts::warnings(site.as_str(), site_doubts);
        self.actions.extend(warnings.iter().cloned().map(Action::Warn));
        self.docket.current_mut().doubts.entry(site.clone()).or_default().extend(warnings);
    }

    /// Tells the operator, and adds the `warning` to the results of the current job.
    pub(super) fn warn_in_results(&mut self, warning: &str) {
        if self.docket.current_mut().warn(warning) {
            self.actions.push(Action::Warn(warning.to_owned()));
        }
    }

    /// Tells one run of a site's agent to stop. The study goes on.
    fn dismiss(&mut self, site: SiteName, run: u64, reason: &str) {
        if let Some(session) = self.sessions.get_mut(&site).filter(|session| session.run == run) {
            session.is_listening = false;
        }
        self.actions.push(Action::Instruct(
            site,
            run,
            instruction::Body::Stop(Stop { reason: reason.to_owned(), is_mistake: true, is_for_all: false }),
        ));
    }
}
