//! What each kind of report from a site does to the study.

use std::time::Duration;

use htree_proto::doubts;
use htree_proto::identity::SiteName;
use htree_proto::wire::report::Body;
use htree_proto::wire::{Doubt, Farewell, Report, Stop, instruction};
use htree_support::failure::printable;

use super::sessions::Session;
use super::{Action, Activity, Rounds};

/// A site's reason for refusing is cut to so many characters.
const LONGEST_REASON: usize = 400;

impl Rounds {
    /// Takes a report. One that does not suit the current activity only opens a call.
    pub(super) fn receive(&mut self, site: SiteName, Report { run, body, .. }: Report, now: Duration) {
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
        (session.is_listening, session.absence) = (true, None);
        match (body, &mut self.activity) {
            (Some(Body::Join(join)), _)
                if join.study == self.record.study
                    && join.plan_digest == htree_proto::digest(&self.record.plan) =>
            {
                session.offers = Some(join.columns.into_iter().map(Into::into).collect());
                self.record.doubts.remove(&site);
                self.note_doubts(&site, &join.doubts);
            }
            (
                Some(body @ (Body::Key(_) | Body::Share(_) | Body::Seed(_))),
                Activity::Collecting(collection),
            ) => {
                let is_stale = matches!(&body, Body::Key(key) if key.study != self.record.study);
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
            (Some(Body::Stored(stored)), Activity::Finishing { .. }) if stored.study == self.record.study => {
                session.is_listening = false;
                // The site leaves on the farewell, so a restart must not wait for it.
                if self.record.stored.insert(site.clone()) {
                    self.note_doubts(&site, &stored.doubts);
                    self.actions.push(Action::Save);
                }
                self.actions.push(Action::Instruct(site, run, instruction::Body::Farewell(Farewell {})));
            }
            (Some(Body::Refusal(refusal)), _) => {
                let reason: String =
                    printable(&refusal.reason).replace('\n', " ").chars().take(LONGEST_REASON).collect();
                self.actions.push(Action::Warn(format!("{site} will not go on: {reason}")));
                session.offers = None;
                self.sessions.excuse(&site, &format!("refused: {reason}"));
                self.dismiss(site, run, &reason);
            }
            _ => {}
        }
    }

    fn note_doubts(&mut self, site: &SiteName, site_doubts: &[Doubt]) {
        let warnings = doubts::warnings(site.as_str(), site_doubts);
        self.actions.extend(warnings.iter().cloned().map(Action::Warn));
        self.record.doubts.entry(site.clone()).or_default().extend(warnings);
    }

    /// Tells one run of a site's agent to stop. The study goes on.
    fn dismiss(&mut self, site: SiteName, run: u64, reason: &str) {
        if let Some(session) = self.sessions.get_mut(&site).filter(|session| session.run == run) {
            session.is_listening = false;
        }
        self.actions.push(Action::Instruct(
            site,
            run,
            instruction::Body::Stop(Stop { reason: reason.to_owned(), is_mistake: true }),
        ));
    }
}
