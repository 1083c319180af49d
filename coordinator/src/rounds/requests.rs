//! Beginning a sum: which sites may be asked without giving one of them away, and with which masks.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
use htree_plan::columns;
use htree_proto::fixed_point;
use htree_proto::identity::SiteName;
use htree_proto::wire::Ask;
use htree_proto::wire::ask::Masks;
use htree_support::mistake;

use super::collection::Collection;
use super::{Action, Activity, Rounds};
use crate::job::{ESSENTIAL_SUMS, Job, RosterScope};

/// The remedy for a study that cannot go on with the roster to which it is bound.
pub(super) const BEGIN_ANEW: &str =
    "to begin anew with other sites, which lets the two sums be compared, run `coordinator next`";

/// The outcome of choosing a roster for the next sum.
pub(super) enum RosterChoice {
    /// These sites may be asked.
    Roster(BTreeSet<SiteName>),
    /// A site of the scope's roster is gone, and the job has moved on to another scope.
    ScopeSkipped,
    /// A site of the scope's roster is gone, and the job must wait for it.
    Blocked,
}

impl Rounds {
    /// Chooses whom to ask, of the sites that are `present`. A scope keeps the roster that it was first
    /// summed over.
    pub(super) fn choose_roster(&mut self, present: BTreeSet<SiteName>) -> Result<RosterChoice> {
        let scope = self.record.job().map_or(Some(RosterScope::FIRST), Job::roster_scope);
        let Some(roster) = scope.and_then(|scope| self.record.exposed_rosters.get(&scope)) else {
            return Ok(RosterChoice::Roster(present));
        };
        if roster.is_subset(&present) {
            let late = present.difference(roster).filter(|_| !self.record.is_under_way());
            self.actions.extend(late.map(|site| {
                Action::Warn(format!("{site} came after the first sum, so it will get the model but not train; to include it, stop `serve` and run `coordinator next`"))
            }));
            return Ok(RosterChoice::Roster(roster.clone()));
        }
        if let Some(warning) = self.record.job.as_mut().and_then(Job::skip_scope) {
            self.actions.push(Action::Warn(warning));
            return Ok(RosterChoice::ScopeSkipped);
        }
        match roster.iter().find(|site| self.sessions.get(site).is_none()) {
            Some(site) => {
                Err(mistake!("{site} was revoked while {ESSENTIAL_SUMS} were being summed; {BEGIN_ANEW}"))
            }
            None => Ok(RosterChoice::Blocked),
        }
    }

    /// Begins an attempt at the job's next sum over `roster`.
    pub(super) fn ask(&mut self, roster: BTreeSet<SiteName>, now: Duration) -> Result<()> {
        let lone_columns =
            if self.record.may_change() { self.agree_on_columns(&roster)? } else { Vec::new() };
        let job = self.record.job().context("the checkpoint holds no model")?;
        let request = job.next_request()?;
        if request.largest_answer >= fixed_point::limit(roster.len()) {
            return Err(mistake!(
                "with {} rows over {} sites a sum could overflow; train on a sample of each table, and complete the rest with `site-agent impute`",
                job.evaluation().rows,
                roster.len()
            ));
        }
        let federation = &self.plan.federation;
        let masks = match (federation.secure_aggregation, federation.min_sites) {
            (false, _) => Masks::None,
            (true, None) => Masks::Pairwise,
            (true, Some(_)) => Masks::PairwiseAndSelf,
        };
        // After a crash a private job must repeat this request, because another would cost the sites more.
        if job.spending().is_some() {
            self.actions.push(Action::Save);
        }
        self.attempt = self.attempt.wrapping_add(1);
        let ask = Ask {
            step: self.record.sums_done,
            attempt: self.attempt,
            roster: roster.iter().map(SiteName::to_string).collect(),
            question: request.question,
            progress: request.progress,
            masks: masks.into(),
            keys: Vec::new(),
            lone_columns,
        };
        // The keys are taken until the sum is complete, so that the attempt after an abandoned one gets fresh
        // keys.
        let has_keys = self.keyed_roster.take().is_some_and(|keyed_roster| keyed_roster == roster);
        let sum = fixed_point::Accumulator::new(request.answer_len, request.narrow);
        let collection =
            Collection::new(ask, job.roster_scope(), sum, roster, has_keys, now + federation.deadline());
        self.collect(Box::new(collection));
        Ok(())
    }

    /// Agrees on the columns from the roster's offers, and starts the job. Returns the columns that only one
    /// site holds.
    fn agree_on_columns(&mut self, roster: &BTreeSet<SiteName>) -> Result<Vec<String>> {
        let offers = roster
            .iter()
            .filter_map(|site| Some((site.as_str(), self.sessions.get(site)?.offers.as_deref()?)));
        let (schema, warnings) = match self.plan.privacy {
            Some(_) => columns::agree_privately(&self.plan, offers.clone().flat_map(|(_, offers)| offers))?,
            None => columns::agree(&self.plan, offers.clone())?,
        };
        self.actions.extend(warnings.into_iter().map(Action::Warn));
        self.record.job = Some(Job::train(schema, self.plan.settings(), roster.len())?);
        Ok(columns::lone(offers.map(|(_, offers)| offers)))
    }

    /// Waits for `collection`. A scope's roster is stored before its first sum can be seen.
    pub(super) fn collect(&mut self, collection: Box<Collection>) {
        if let Some(scope) = collection.exposed_scope()
            && self.record.exposed_rosters.insert(scope, collection.roster.clone()).is_none()
        {
            self.actions.push(Action::Save);
        }
        self.activity = Activity::Collecting(collection);
    }
}
