//! Beginning a sum: its job, its masks, and what must be stored before it can be seen.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
use htree_plan::columns;
use htree_proto::fixed_point;
use htree_proto::identity::SiteName;
use htree_proto::questions::roster_warnings;
use htree_proto::wire::Ask;
use htree_proto::wire::ask::Masks;
use htree_support::mistake;

use super::collection::Collection;
use super::record::names;
use super::{Action, Activity, Rounds};
use crate::job::Job;

impl Rounds {
    /// Begins an attempt at the job's next sum over `roster`.
    pub(super) fn ask(&mut self, roster: BTreeSet<SiteName>, now: Duration) -> Result<()> {
        let lone_columns =
            if self.docket.current().may_change() { self.start_job(&roster)? } else { Vec::new() };
        let job = self.docket.current().job().context("the checkpoint holds no model")?;
        let (request, is_private) = (job.next_request()?, job.spending().is_some());
        if request.largest_answer >= fixed_point::limit(roster.len()) {
            return Err(mistake!(
                "with {} rows over {} sites a sum could overflow; train on a sample of each table, and complete the rest with `site-agent impute`",
                job.evaluation().rows,
                roster.len()
            ));
        }
        let federation = self.plan.federation.clone();
        let masks = match (federation.secure_aggregation, federation.min_sites) {
            (false, _) => Masks::None,
            (true, None) => Masks::Pairwise,
            (true, Some(_)) => Masks::PairwiseAndSelf,
        };
        // After a crash a private job must repeat this request, because another would cost the sites more.
        if is_private {
            self.save();
        }
        self.attempt = self.attempt.wrapping_add(1);
        let ask = Ask {
            step: self.docket.current().sums_done,
            attempt: self.attempt,
            roster: names(&roster),
            question: request.question,
            progress: request.progress,
            masks: masks.into(),
            keys: Vec::new(),
            lone_columns,
            model_digest: request.model.as_ref().map(htree_proto::digest).unwrap_or_default(),
            model: request.model.unwrap_or_default(),
        };
        // The keys are taken until the sum is complete, so that the attempt after an abandoned one gets fresh
        // keys.
        let has_keys = self.keyed_roster.take().is_some_and(|keyed_roster| keyed_roster == roster);
        let sum = fixed_point::Accumulator::new(request.answer_len, request.narrow);
        let collection = Collection::new(
            ask,
            self.docket.roster_scope(),
            sum,
            roster,
            has_keys,
            now + federation.deadline(),
        );
        self.collect(Box::new(collection));
        Ok(())
    }

    /// Agrees on the columns from the roster's offers, and starts the job of the study or of its current question. Returns the columns
    /// that only one site holds.
    fn start_job(&mut self, roster: &BTreeSet<SiteName>) -> Result<Vec<String>> {
        let offers = roster
            .iter()
            .filter_map(|site| Some((site.as_str(), self.sessions.get(site)?.offers.as_deref()?)));
        let (offers, study) = (Vec::from_iter(offers), &self.docket.study);
        let lone_columns = columns::lone(offers.iter().map(|&(_, offers)| offers));
        if let Some(question) = self.docket.question() {
            let plan = self.plan.asked(&question.asked.text, question.asked.name.as_str())?;
            let (job, warnings) =
                study.job().context("the study has no model")?.ask(study.refitted.as_ref(), plan, &offers)?;
            warnings.iter().for_each(|warning| self.warn_in_results(warning));
            self.docket.current_mut().job = Some(job);
            return Ok(lone_columns);
        }
        let (schema, warnings) = match self.plan.privacy {
            Some(_) => columns::agree_privately(&self.plan, offers.iter().flat_map(|&(_, offers)| offers))?,
            None => columns::agree(&self.plan, offers)?,
        };
        self.actions.extend(warnings.into_iter().map(Action::Warn));
        self.docket.study.job = Some(Job::train(schema, self.plan.settings(), roster.len())?);
        Ok(lone_columns)
    }

    /// Waits for `collection`. A scope's roster is stored before its first sum can be seen.
    pub(super) fn collect(&mut self, collection: Box<Collection>) {
        let is_analysing = self.docket.is_analysing();
        if let Some(scope) = collection.exposed_scope(is_analysing) {
            let is_new_scope =
                self.docket.current_mut().exposed_rosters.insert(scope, collection.roster.clone()).is_none();
            if is_analysing && self.note_analysis_roster(names(&collection.roster)) || is_new_scope {
                self.save();
            }
        }
        self.activity = Activity::Collecting(collection);
    }

    /// Notes that an analysis is summed over a `roster`, and warns of what that shows. Returns `false` if it was noted before.
    fn note_analysis_roster(&mut self, roster: Vec<String>) -> bool {
        if self.docket.current().analysis_rosters.contains(&roster) {
            return false;
        }
        roster_warnings(&roster, &self.docket.known_rosters())
            .iter()
            .for_each(|warning| self.warn_in_results(warning));
        self.docket.current_mut().analysis_rosters.push(roster);
        true
    }

    /// Has the record of the current job stored.
    pub(super) fn save(&mut self) {
        let question = self.docket.question();
        self.actions
            .push(question.map_or(Action::Save, |question| Action::SaveQuestion(question.asked.id.clone())));
    }
}
