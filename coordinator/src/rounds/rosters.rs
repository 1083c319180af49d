//! Which sites may be asked for a sum without giving one of them away, and what is done when one of them is lost.

use std::collections::BTreeSet;
use std::mem::take;

use anyhow::Result;
use htree_plan::Plan;
use htree_proto::identity::SiteName;
use htree_support::mistake;

use super::record::{StudyRecord, names};
use super::{Action, Rounds};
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
    /// summed over. `is_overdue` says whether the others have been waited for long enough.
    pub(super) fn choose_roster(
        &mut self,
        present: BTreeSet<SiteName>,
        is_overdue: bool,
    ) -> Result<RosterChoice> {
        let record = self.docket.current();
        let pinned = self
            .docket
            .roster_scope()
            .and_then(|scope| Some((scope, record.exposed_rosters.get(&scope)?.clone())));
        let Some((scope, roster)) = pinned else { return Ok(RosterChoice::Roster(present)) };
        if roster.is_subset(&present) {
            let late = present.difference(&roster).filter(|_| !self.docket.study.is_under_way());
            self.actions.extend(late.map(|site| {
                Action::Warn(format!("{site} came after the first sum, so it will get the model but not train; to include it, stop `serve` and run `coordinator next`"))
            }));
            return Ok(RosterChoice::Roster(roster));
        }
        if self.docket.is_analysing() {
            return self.lose_from_analysis((scope, &roster), &present, is_overdue);
        }
        if self.skip_scope() {
            return Ok(RosterChoice::ScopeSkipped);
        }
        match roster.iter().find(|site| self.sessions.get(site).is_none()) {
            Some(site) => {
                Err(mistake!("{site} was revoked while {ESSENTIAL_SUMS} were being summed; {BEGIN_ANEW}"))
            }
            None => Ok(RosterChoice::Blocked),
        }
    }

    fn skip_scope(&mut self) -> bool {
        let warning = self.docket.current_mut().job.as_mut().and_then(Job::skip_scope);
        warning.map(|warning| self.actions.push(Action::Warn(warning))).is_some()
    }

    /// An analysis waits for the sites that its `roster` has lost. If the plan lets sites drop out, it then begins again without them.
    fn lose_from_analysis(
        &mut self,
        (scope, roster): (RosterScope, &BTreeSet<SiteName>),
        present: &BTreeSet<SiteName>,
        is_overdue: bool,
    ) -> Result<RosterChoice> {
        let (lost, remaining) = (Vec::from_iter(roster - present), roster & present);
        let is_gone = |site: &SiteName| self.sessions.get(site).is_none() || !self.docket.is_eligible(site);
        let gone = lost.iter().filter(|site| is_gone(site)).count();
        let are_all_gone = gone == lost.len();
        // The sites hold a second roster against the plan that they joined under. A private one would cost them more of their budget.
        let agreed = Plan::parse(&self.docket.study.plan, "the study's plan")?;
        let fewest = agreed.fewest_for_analyses();
        let lost = names(&lost).join(", ");
        if fewest.is_some_and(|fewest| remaining.len() >= fewest.max(self.quorum()))
            && (is_overdue || are_all_gone)
        {
            self.begin_again(scope, remaining.clone());
            self.warn_in_results(&format!(
                "After {lost} dropped out, the analyses began again with the other sites."
            ));
            return Ok(RosterChoice::Roster(remaining));
        }
        match gone > 0 && fewest.is_none_or(|fewest| roster.len() - gone < fewest) {
            true if self.skip_scope() => Ok(RosterChoice::ScopeSkipped),
            true => Err(mistake!("{lost} left while it was being answered; ask it again")),
            false => Ok(RosterChoice::Blocked),
        }
    }

    /// Forgets the sums of the current `scope`, and binds it to a smaller `roster`.
    fn begin_again(&mut self, scope: RosterScope, roster: BTreeSet<SiteName>) {
        let is_question = self.docket.turn.is_some();
        let record = self.docket.current_mut();
        if is_question {
            let fresh = StudyRecord::new(record.study.clone(), record.plan.clone());
            let (analysis_rosters, doubts) = (take(&mut record.analysis_rosters), take(&mut record.doubts));
            *record = StudyRecord { analysis_rosters, doubts, ..fresh };
        }
        record.job.iter_mut().for_each(|job| _ = job.restart_scope());
        record.exposed_rosters.insert(scope, roster);
        self.save();
    }
}
