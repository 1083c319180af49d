//! From one sum to the next: quorum, deadlines, and handing each total to the job.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use htree_proto::failure::is_mistake;
use htree_proto::identity::SiteName;
use htree_proto::wire::{Finish, Stop};

use super::collection::Collection;
use super::requests::{BEGIN_ANEW, RosterChoice};
use super::{Action, Activity, Rounds};
use crate::attendance::Attendance;
use crate::job::{CheckpointNeed, JobResults};

/// The most work that a crash loses.
const SAVE_EVERY: Duration = Duration::from_secs(2);
/// How long a failed study waits to tell its sites.
const FAILURE_NOTICE: Duration = Duration::from_secs(3);

impl Rounds {
    /// Moves on as far as the sites and the time allow. An error stops the study.
    pub(super) fn advance(&mut self, now: Duration) {
        if let Err(error) = self.end_collection(now).and_then(|()| self.end_gathering(now)) {
            self.activity = Activity::Failing {
                stop: Stop { reason: format!("{error:#}"), is_mistake: is_mistake(&error) },
                deadline: now + FAILURE_NOTICE,
            };
        }
    }

    /// The fewest sites that a sum may have.
    pub(super) fn quorum(&self) -> usize {
        self.plan.federation.min_sites.unwrap_or_else(|| self.eligible().count().max(1))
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
        let record = &mut self.record;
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
        self.last_sum_at = now;
        if is_save_due {
            self.last_save_at = now;
            self.actions.push(Action::Save);
        }
        Ok(())
    }

    /// Hands out the results of a finished job, or begins its next sum if enough sites are present.
    fn end_gathering(&mut self, now: Duration) -> Result<()> {
        let Activity::Gathering { deadline } = self.activity else { return Ok(()) };
        if let Some(job) = self.record.job()
            && let Some(JobResults { model, evaluation }) = job.results()?
        {
            let finish = Finish {
                study: self.record.study.clone(),
                plan: self.record.plan.clone(),
                model,
                evaluation,
            };
            self.actions.extend([Action::Save, Action::Publish(finish.model.clone())]);
            self.activity = Activity::Finishing { finish, deadline: now + self.plan.federation.deadline() };
            return Ok(());
        }
        let roster: BTreeSet<SiteName> =
            self.eligible().filter(|site| self.sessions.is_present(site)).cloned().collect();
        let awaited: Vec<SiteName> =
            self.eligible().filter(|site| self.sessions.is_awaited(site)).cloned().collect();
        if roster.len() >= self.quorum() && (awaited.is_empty() || now >= deadline) {
            for site in awaited {
                self.sessions.excuse(&site, "did not join by the deadline");
                self.actions.push(Action::Warn(format!(
                    "going on without {site}, which did not join by the deadline"
                )));
            }
            match self.choose_roster(roster)? {
                RosterChoice::Roster(roster) => return self.ask(roster, now),
                RosterChoice::ScopeSkipped => return self.end_gathering(now),
                RosterChoice::Blocked => {}
            }
        }
        self.check_pause(now)
    }

    /// Fails once the study has been paused for as long as the plan allows.
    fn check_pause(&mut self, now: Duration) -> Result<()> {
        let federation = &self.plan.federation;
        if now >= self.last_sum_at + federation.deadline() + federation.pause_limit() {
            let are_columns_settled = self.record.job().is_some_and(|job| !job.are_columns_open());
            self.actions.extend(are_columns_settled.then_some(Action::Save));
            let otherwise = if are_columns_settled || self.record.exposed_rosters.is_empty() {
                "set `min_sites` in the plan"
            } else {
                BEGIN_ANEW
            };
            bail!(
                "gave up {}; nothing is lost, so run `serve` and the sites again when they are ready, or {otherwise}",
                self.waiting_for().unwrap_or_default()
            );
        }
        Ok(())
    }
}
