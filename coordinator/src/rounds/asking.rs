//! Beginning a sum: which sites may be asked without giving one of them away, and with which masks.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result};
use htree_model::{Fit, Phase};
use htree_proto::identity::SiteName;
use htree_proto::wire::Ask;
use htree_proto::wire::ask::Masks;
use htree_proto::{columns, fixed_point, pack};
use htree_support::mistake;

use super::collection::Collection;
use super::{Action, Rounds, Stage};

pub(super) const BEGIN_ANEW: &str =
    "to begin anew with other sites, which lets the two sums be compared, run `coordinator next`";

pub(super) enum Admissible {
    Roster(BTreeSet<SiteName>),
    /// A site of the topic's roster is gone, and the fit has moved on.
    NextTopic,
    /// A site of the topic's roster is gone, and the fit cannot do without it.
    Nobody,
}

impl Rounds {
    /// Whom to ask, of the sites that are `present`. A topic keeps the roster that it was first summed over.
    pub(super) fn admissible(&mut self, present: BTreeSet<SiteName>) -> Result<Admissible> {
        let topic = self.record.fit.as_ref().map_or(Some(Phase::Statistics), Fit::topic);
        let Some(roster) = topic.and_then(|topic| self.record.exposed.get(&topic)) else {
            return Ok(Admissible::Roster(present));
        };
        if roster.is_subset(&present) {
            let late = present.difference(roster).filter(|_| self.record.step == 0);
            self.actions.extend(late.map(|site| {
                Action::Warn(format!("{site} came after the first sum, so it will get the model but not train; to include it, stop `serve` and run `coordinator next`"))
            }));
            return Ok(Admissible::Roster(roster.clone()));
        }
        if let Some(fit) = &mut self.record.fit
            && fit.skip_topic()
        {
            self.actions.extend(fit.evaluation().warnings.last().cloned().map(Action::Warn));
            return Ok(Admissible::NextTopic);
        }
        match roster.iter().find(|site| !self.seats.0.contains_key(site)) {
            Some(site) => Err(mistake!(
                "{site} was revoked while the column statistics were being summed; {BEGIN_ANEW}"
            )),
            None => Ok(Admissible::Nobody),
        }
    }

    pub(super) fn ask(&mut self, roster: BTreeSet<SiteName>, now: Duration) -> Result<()> {
        let lone_columns =
            if self.record.may_change() { self.agree_on_columns(&roster)? } else { Vec::new() };
        let fit = self.record.fit.as_ref().context("the checkpoint holds no model")?;
        if fit.largest_answer() >= fixed_point::limit(roster.len()) {
            return Err(mistake!(
                "with {} rows over {} sites a sum could overflow; train on a sample of each table, and complete the rest with `site-agent impute`",
                fit.evaluation().rows,
                roster.len()
            ));
        }
        let federation = &self.plan.federation;
        let masks = match (federation.secure_aggregation, federation.min_sites) {
            (false, _) => Masks::None,
            (true, None) => Masks::Pairwise,
            (true, Some(_)) => Masks::PairwiseAndSelf,
        };
        // After a crash the same question must be asked again, because another would cost the sites more.
        if self.record.spending().is_some() {
            self.actions.push(Action::Save);
        }
        self.next_attempt = self.next_attempt.wrapping_add(1);
        let question = fit.question().context("the model is already fitted")?;
        let ask = Ask {
            step: self.record.step,
            attempt: self.next_attempt,
            roster: roster.iter().map(SiteName::to_string).collect(),
            question: pack(&question)?,
            progress: pack(&fit.progress())?,
            masks: masks.into(),
            keys: Vec::new(),
            lone_columns,
        };
        // Taking the keys means that a sum which is abandoned leaves none.
        let has_keys = self.keyed.take().is_some_and(|keyed| keyed == roster);
        let sum = fixed_point::Sum::new(fit.answer_len(), question.narrow());
        let collection =
            Collection::new(ask, fit.topic(), sum, roster, has_keys, now + federation.deadline());
        self.collect(Box::new(collection));
        Ok(())
    }

    /// Starts the fit, and returns the columns that only one site holds.
    fn agree_on_columns(&mut self, roster: &BTreeSet<SiteName>) -> Result<Vec<String>> {
        let offers = roster
            .iter()
            .filter_map(|site| Some((site.as_str(), self.seats.0.get(site)?.offers.as_deref()?)));
        let (schema, warnings) = match self.plan.privacy {
            Some(_) => columns::agree_privately(&self.plan, offers.clone().flat_map(|(_, offers)| offers))?,
            None => columns::agree(&self.plan, offers.clone())?,
        };
        self.actions.extend(warnings.into_iter().map(Action::Warn));
        self.record.fit = Some(Fit::new(schema, self.plan.settings(), roster.len())?);
        Ok(columns::lone(offers.map(|(_, offers)| offers)))
    }

    /// Waits for `collection`. A topic's roster is stored before its first sum can be seen.
    pub(super) fn collect(&mut self, collection: Box<Collection>) {
        if let Some(topic) = collection.exposes()
            && self.record.exposed.insert(topic, collection.roster.clone()).is_none()
        {
            self.actions.push(Action::Save);
        }
        self.stage = Stage::Collecting(collection);
    }
}
