//! From one sum to the next: quorum, deadlines, and handing each total to the job.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use htree_proto::failure::is_mistake;
use htree_proto::identity::SiteName;
use htree_proto::wire::{Finish, Stop};
use htree_proto::{SLOWEST_LINK, WINDOW, pack};

use super::collection::Collection;
use super::question::Outcome;
use super::rosters::{BEGIN_ANEW, RosterChoice};
use super::{Action, Activity, Rounds};
use crate::attendance::Attendance;
use crate::job::{CheckpointNeed, Job};

/// The most work that a crash loses.
const SAVE_EVERY: Duration = Duration::from_secs(2);
/// How long a failed study waits to tell its sites.
const FAILURE_NOTICE: Duration = Duration::from_secs(3);

impl Rounds {
    /// Moves on as far as the sites and the time allow. An error ends the current question, or else stops the study.
    pub(super) fn advance(&mut self, now: Duration) {
        self.close_refused(now);
        let stopped = loop {
            match (self.end_collection(now).and_then(|()| self.end_gathering(now)), self.docket.turn) {
                (Err(error), Some(place)) => self.close(place, Outcome::Failed(format!("{error:#}")), now),
                (Err(error), None) => break Err(error),
                (Ok(()), _) if self.is_resting() && self.take_turn(now) => {}
                (Ok(()), _) => break self.check_pause(now),
            }
        };
        if let Err(error) = stopped {
            if self.is_staying && is_mistake(&error) {
                self.actions.push(Action::Warn(format!("the study has stopped: {error:#}. It begins again when the plan is edited, or `serve` is restarted")));
            }
            self.activity = Activity::Failing {
                stop: Stop { reason: format!("{error:#}"), is_mistake: is_mistake(&error), is_for_all: true },
                deadline: now + FAILURE_NOTICE,
            };
        }
    }

    /// The fewest sites that a sum may have, of so many that are `eligible`.
    pub(super) fn quorum_of(&self, eligible: usize) -> usize {
        self.plan.federation.min_sites.unwrap_or(eligible.max(1))
    }

    /// The fewest sites that the next sum may have.
    pub(super) fn quorum(&self) -> usize {
        self.quorum_of(self.eligible().count())
    }

    /// Puts off the deadline for a site that is awaited, since so many `bytes` show that its transfer is getting on. They may still lie
    /// in a buffer, so they also get the time that the slowest link would need.
    pub(super) fn allow_for_transfer(&mut self, site: &SiteName, bytes: u64, now: Duration) {
        if !self.awaited().contains(&site) {
            return;
        }
        let in_flight = Duration::from_secs(bytes.min(WINDOW.into())) / SLOWEST_LINK;
        let allowed = now + self.plan.federation.deadline() + in_flight;
        match &mut self.activity {
            Activity::Collecting(collection) => collection.deadline = collection.deadline.max(allowed),
            Activity::Resting { deadline } => *deadline = allowed.max(*deadline),
            Activity::Gathering { .. } | Activity::Failing { .. } => {}
        }
    }

    /// Moves a collection on once every site has replied, and abandons it if one is gone.
    fn end_collection(&mut self, now: Duration) -> Result<()> {
        let Activity::Collecting(collection) = &self.activity else { return Ok(()) };
        if now >= collection.deadline {
            for site in &collection.pending {
                self.sessions.excuse(site, "missed the deadline");
                self.actions.push(Action::Warn(format!(
                    "{site} missed the deadline of {} s",
                    self.plan.federation.round_deadline_seconds
                )));
            }
        }
        let is_roster_present = collection.roster.iter().all(|site| self.sessions.is_present(site));
        if is_roster_present && !collection.pending.is_empty() {
            return Ok(());
        }
        let deadline = now + self.plan.federation.deadline();
        match std::mem::replace(&mut self.activity, Activity::Gathering { deadline }) {
            Activity::Collecting(mut collection) if is_roster_present => {
                match collection.await_next(deadline) {
                    true => {
                        self.collect(collection);
                        Ok(())
                    }
                    false => self.absorb(*collection, now),
                }
            }
            _ => Ok(()),
        }
    }

    /// Hands a complete sum to the job, and notes a change of the roster.
    fn absorb(&mut self, collection: Collection, now: Duration) -> Result<()> {
        let roster = collection.roster.clone();
        self.keyed_roster = Some(roster.clone());
        let total = collection.total().context(
            "a sum is out of range; check that all sites run the same release, then run `serve` again",
        )?;
        let record = self.docket.current_mut();
        let is_first_sum = !record.is_under_way();
        let job = record.job.as_mut().context("a sum arrived before the columns were agreed")?;
        if is_first_sum {
            record.members = roster.clone();
        }
        if record.attendance.last().is_none_or(|last| !last.present.iter().eq(&roster)) {
            let absent = self.sessions.sites().chain(&record.members).filter(|site| !roster.contains(site));
            let absent = absent.map(|site| (site.clone(), self.sessions.absence(site).to_owned())).collect();
            record.attendance.push(Attendance::new(job.progress(), roster.into_iter().collect(), absent));
            job.roster_changed();
        }
        let is_save_due = match job.absorb(&total)? {
            CheckpointNeed::NotYet => false,
            CheckpointNeed::Now => true,
            CheckpointNeed::Routine => now >= self.last_save_at + SAVE_EVERY,
        };
        record.sums_done += 1;
        self.last_progress_at = now;
        if is_save_due {
            self.last_save_at = now;
            self.save();
        }
        Ok(())
    }

    /// Hands out the results of a finished job, or begins its next sum if enough sites are present.
    fn end_gathering(&mut self, now: Duration) -> Result<()> {
        let Activity::Gathering { deadline } = self.activity else { return Ok(()) };
        if self.docket.current().is_finished() {
            return if self.docket.turn.is_some() {
                self.close_answered(now)
            } else {
                self.finish_study(now)
            };
        }
        let roster: BTreeSet<SiteName> =
            self.eligible().filter(|site| self.sessions.is_present(site)).cloned().collect();
        let awaited: Vec<SiteName> =
            self.eligible().filter(|site| self.sessions.is_awaited(site)).cloned().collect();
        if roster.len() >= self.quorum() && (awaited.is_empty() || now >= deadline) {
            for site in &awaited {
                self.sessions.excuse(site, "did not join by the deadline");
                self.actions.push(Action::Warn(format!(
                    "going on without {site}, which did not join by the deadline"
                )));
            }
            match self.choose_roster(roster, now >= deadline)? {
                RosterChoice::Roster(roster) => return self.ask(roster, now),
                RosterChoice::ScopeSkipped => return self.end_gathering(now),
                RosterChoice::Blocked => {}
            }
        }
        if self.docket.turn.is_some() && now >= deadline {
            awaited.iter().for_each(|site| self.sessions.excuse(site, "did not join by the deadline"));
            self.give_up_turn(now);
        }
        Ok(())
    }

    /// What to do about the plan's analyses, if the finished study lacks any.
    fn lost_analyses(&self) -> Option<String> {
        let fitted = self.docket.study.job().map_or(0, |job| job.evaluation().analysis_count());
        (fitted < self.plan.analysis_count()).then(|| format!(
            "{} of the plan's regressions and other analyses could not be run, because a site left; put them in a file, and give that to `coordinator ask`",
            self.plan.analysis_count() - fitted
        ))
    }

    /// Begins to hand out the study's model.
    fn finish_study(&mut self, now: Duration) -> Result<()> {
        self.lost_analyses().into_iter().for_each(|loss| self.warn_in_results(&format!("{loss}.")));
        let record = &self.docket.study;
        let model = record.job().and_then(Job::model).context("the study has no model")?.to_bytes()?.into();
        let (study, plan) = (record.study.clone(), record.plan.clone());
        let finish =
            self.finish.insert(Finish { study, plan, model, evaluation: pack(&record.evaluation())? });
        self.actions.push(Action::Save);
        self.actions.push(Action::Publish { model: finish.model.clone(), is_new: !self.was_finished });
        self.rest(now);
        Ok(())
    }

    /// Fails once the study, or its open questions, have been paused for as long as the plan allows.
    fn check_pause(&mut self, now: Duration) -> Result<()> {
        let (federation, record) = (&self.plan.federation, self.docket.current());
        let is_paused =
            self.is_gathering() || (self.is_resting() && self.docket.open_questions().next().is_some());
        if is_paused
            && !self.is_staying
            && now >= self.last_progress_at + federation.deadline() + federation.pause_limit()
        {
            let are_columns_settled = record.job().is_some_and(|job| !job.are_columns_open());
            let otherwise = match self.finish {
                Some(_) => "use `serve --stay`, which does not give up",
                None if self.docket.is_analysing() => "go on without a site by `coordinator revoke`",
                None if are_columns_settled || record.exposed_rosters.is_empty() => {
                    "set `min_sites` in the plan"
                }
                None => BEGIN_ANEW,
            };
            if are_columns_settled {
                self.save();
            }
            bail!(
                "gave up {}; nothing is lost, so run `serve` and the sites again when they are ready, or {otherwise}",
                self.waiting_for().unwrap_or_default()
            );
        }
        Ok(())
    }

    /// Exits once every site has had its last instruction, or has had long enough to fetch it.
    pub(super) fn conclude(&mut self, now: Duration) {
        let has_work = self.is_staying || self.docket.open_questions().next().is_some();
        match &self.activity {
            Activity::Resting { deadline }
                if !has_work && (now >= *deadline || self.awaited().is_empty()) =>
            {
                if let Some(waiting) = self.waiting_for() {
                    self.actions.push(Action::Warn(format!(
                        "no longer {waiting}; run `serve` again when they are ready for the results"
                    )));
                }
                let loss = self.lost_analyses().filter(|_| !self.was_finished);
                let stop = loss.map(|reason| Stop { reason, is_mistake: true, is_for_all: true });
                self.actions.push(Action::Exit(stop.map_or(Ok(()), Err)));
            }
            // Nothing would start it again, so it waits for an edit of the plan.
            Activity::Failing { stop, .. } if self.is_staying && stop.is_mistake => {}
            Activity::Failing { stop, deadline } if now >= *deadline || self.awaited().is_empty() => {
                self.actions.push(Action::Exit(Err(stop.clone())))
            }
            _ => {}
        }
    }
}
