//! From one sum to the next: quorum, deadlines, and the fit that absorbs each total.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use htree_model::Phase;
use htree_proto::failure::is_mistake;
use htree_proto::identity::SiteName;
use htree_proto::pack;
use htree_proto::wire::{Finish, Stop};

use super::asking::{Admissible, BEGIN_ANEW};
use super::collection::Collection;
use super::{Action, Attendance, Rounds, Stage};

/// The most work that a crash loses.
const SAVE_EVERY: Duration = Duration::from_secs(2);
/// How long a failed study waits to tell its sites.
const LAST_WORDS: Duration = Duration::from_secs(3);

impl Rounds {
    pub(super) fn advance(&mut self, now: Duration) {
        if let Err(error) = self.end_collection(now).and_then(|()| self.end_gathering(now)) {
            self.stage = Stage::Failing {
                stop: Stop { reason: format!("{error:#}"), is_mistake: is_mistake(&error) },
                deadline: now + LAST_WORDS,
            };
        }
    }

    pub(super) fn quorum(&self) -> usize {
        self.plan.federation.min_sites.unwrap_or_else(|| self.expected().count().max(1))
    }

    fn end_collection(&mut self, now: Duration) -> Result<()> {
        let Stage::Collecting(collection) = &self.stage else { return Ok(()) };
        if now >= collection.deadline {
            for site in &collection.pending {
                self.seats.excuse(site, "missed the deadline");
                self.actions.push(Action::Warn(format!(
                    "{site} missed the deadline of {} s",
                    self.plan.federation.round_deadline_seconds
                )));
            }
        }
        let is_whole = collection.roster.iter().all(|site| self.seats.is_present(site));
        if is_whole && !collection.pending.is_empty() {
            return Ok(());
        }
        let deadline = now + self.plan.federation.deadline();
        match std::mem::replace(&mut self.stage, Stage::Gathering { deadline }) {
            Stage::Collecting(mut collection) if is_whole => match collection.go_on(deadline) {
                true => {
                    self.collect(collection);
                    Ok(())
                }
                false => self.absorb(*collection, now),
            },
            _ => Ok(()),
        }
    }

    fn absorb(&mut self, collection: Collection, now: Duration) -> Result<()> {
        let roster = collection.roster.clone();
        self.keyed = Some(roster.clone());
        let total = collection.total().context(
            "a sum is out of range; check that all sites run the same release, then run `serve` again",
        )?;
        let record = &mut self.record;
        let fit = record.fit.as_mut().context("a sum arrived before the columns were agreed")?;
        if record.step == 0 {
            record.members = roster.clone();
        }
        if record.attendance.last().is_none_or(|last| !last.present.iter().eq(&roster)) {
            let absent = self.seats.0.keys().chain(&record.members).filter(|site| !roster.contains(site));
            let absent = absent.map(|site| (site.clone(), self.seats.absence(site).to_owned())).collect();
            let progress = fit.progress();
            record.attendance.push(Attendance {
                phase: progress.phase,
                round: progress.round,
                present: roster.into_iter().collect(),
                absent,
            });
            fit.sites_changed();
        }
        let was_counting = fit.progress().phase == Phase::Statistics;
        fit.absorb(&total)?;
        record.step += 1;
        self.last_sum = now;
        // Until training starts, a failure is mended by changing plan or data, so no sum is kept.
        if fit.progress().phase != Phase::Statistics && (was_counting || now >= self.last_save + SAVE_EVERY) {
            self.last_save = now;
            self.actions.push(Action::Save);
        }
        Ok(())
    }

    fn end_gathering(&mut self, now: Duration) -> Result<()> {
        let Stage::Gathering { deadline } = self.stage else { return Ok(()) };
        if let Some(fit) = &self.record.fit
            && let Some(model) = fit.model()
        {
            let finish = Finish {
                study: self.record.study.clone(),
                plan: self.record.plan.clone(),
                model: model.to_bytes()?.into(),
                evaluation: pack(fit.evaluation())?,
            };
            self.actions.extend([Action::Save, Action::Publish(finish.model.clone())]);
            self.stage = Stage::Finishing { finish, deadline: now + self.plan.federation.deadline() };
            return Ok(());
        }
        let roster: BTreeSet<SiteName> =
            self.expected().filter(|site| self.seats.is_present(site)).cloned().collect();
        let awaited: Vec<SiteName> =
            self.expected().filter(|site| self.seats.is_awaited(site)).cloned().collect();
        if roster.len() >= self.quorum() && (awaited.is_empty() || now >= deadline) {
            for site in awaited {
                self.seats.excuse(&site, "did not join by the deadline");
                self.actions.push(Action::Warn(format!(
                    "going on without {site}, which did not join by the deadline"
                )));
            }
            match self.admissible(roster)? {
                Admissible::Roster(roster) => return self.ask(roster, now),
                Admissible::NextTopic => return self.end_gathering(now),
                Admissible::Nobody => {}
            }
        }
        self.check_pause(now)
    }

    /// Fails once the study has been paused for as long as the plan allows.
    fn check_pause(&mut self, now: Duration) -> Result<()> {
        let federation = &self.plan.federation;
        if now >= self.last_sum + federation.deadline() + federation.pause_limit() {
            let is_counted =
                self.record.fit.as_ref().is_some_and(|fit| fit.progress().phase != Phase::Statistics);
            self.actions.extend(is_counted.then_some(Action::Save));
            let otherwise = if is_counted || self.record.exposed.is_empty() {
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
