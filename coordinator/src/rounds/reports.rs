//! What each kind of report from a site does to the study.

use std::time::Duration;

use htree_proto::doubts;
use htree_proto::identity::SiteName;
use htree_proto::wire::report::Body;
use htree_proto::wire::{Doubt, Farewell, Report, Stop, instruction};
use htree_support::failure::printable;

use super::seats::Seat;
use super::{Action, Rounds, Stage};

const LONGEST_REASON: usize = 400;

impl Rounds {
    pub(super) fn receive(&mut self, site: SiteName, Report { run, body, .. }: Report, now: Duration) {
        let Some(seat) = self.seats.0.get_mut(&site) else {
            return self.dismiss(
                site,
                run,
                "this site is not part of the study; ask its operator for a new invite",
            );
        };
        if run < seat.run {
            return self.dismiss(
                site,
                run,
                "a newer agent is running with this site's identity; run only one, from one state folder",
            );
        }
        if run > seat.run {
            // What an earlier run sent may rest on other data, so no sum may include it.
            *seat = Seat { run, ..Seat::default() };
            self.keyed = None;
            if matches!(&self.stage, Stage::Collecting(collection) if collection.roster.contains(&site)) {
                self.stage = Stage::Gathering { deadline: now + self.plan.federation.deadline() };
            }
        }
        (seat.is_listening, seat.absence) = (true, None);
        match (body, &mut self.stage) {
            (Some(Body::Join(join)), _)
                if join.study == self.record.study
                    && join.plan_digest == htree_proto::digest(&self.record.plan) =>
            {
                seat.offers = Some(join.columns);
                self.record.doubts.remove(&site);
                self.note_doubts(&site, &join.doubts);
            }
            (Some(body @ (Body::Key(_) | Body::Share(_) | Body::Seed(_))), Stage::Collecting(collection)) => {
                let is_stale = matches!(&body, Body::Key(key) if key.study != self.record.study);
                let fits = is_stale || collection.add(&site, body);
                if !fits {
                    self.seats.excuse(&site, "sent an update of the wrong size");
                    self.dismiss(
                        site,
                        run,
                        "the update has the wrong size; install the release that the coordinator runs",
                    );
                }
            }
            (Some(Body::Stored(stored)), Stage::Finishing { .. }) if stored.study == self.record.study => {
                seat.is_listening = false;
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
                seat.offers = None;
                self.seats.excuse(&site, &format!("refused: {reason}"));
                self.dismiss(site, run, &reason);
            }
            _ => {}
        }
    }

    fn note_doubts(&mut self, site: &SiteName, all: &[Doubt]) {
        let warnings = doubts::warnings(site.as_str(), all);
        self.actions.extend(warnings.iter().cloned().map(Action::Warn));
        self.record.doubts.entry(site.clone()).or_default().extend(warnings);
    }

    fn dismiss(&mut self, site: SiteName, run: u64, reason: &str) {
        if let Some(seat) = self.seats.0.get_mut(&site).filter(|seat| seat.run == run) {
            seat.is_listening = false;
        }
        self.actions.push(Action::Instruct(
            site,
            run,
            instruction::Body::Stop(Stop { reason: reason.to_owned(), is_mistake: true }),
        ));
    }
}
