//! The rosters whose sums a site has let be seen. Two sums of one kind over different rosters show those of the sites between them.

use std::mem::replace;

use htree_model::Phase;
use htree_proto::masks::roster_digest;
use htree_proto::questions::roster_warnings;

use super::memory::Memory;

/// A topic, and the roster that is asked about it.
#[derive(Clone)]
pub(crate) struct Exposure {
    pub(crate) topic: Phase,
    pub(crate) roster: Vec<String>,
}

/// How the rosters of a study or a question are bound.
#[derive(Clone, Copy, Default)]
pub(crate) struct RosterRule {
    /// A question has one roster for all its topics.
    pub(crate) is_question: bool,
    /// If the plan lets an analysis begin again after a drop-out, the fewest sites that must remain.
    pub(crate) fewest: Option<usize>,
}

impl RosterRule {
    pub(crate) fn is_of_an_analysis(self, topic: Phase) -> bool {
        self.is_question || matches!(topic, Phase::Refits | Phase::Regressions)
    }
}

fn digest_of(roster: &[String]) -> String {
    hex::encode(roster_digest(roster))
}

impl Memory {
    /// Makes `study` the one whose rosters are at hand.
    fn turn_to(&mut self, study: &str) {
        if self.exposed.0 != study {
            let known = (study.to_owned(), self.exposed_earlier.remove(study).unwrap_or_default());
            let last = replace(&mut self.exposed, known);
            self.exposed_earlier.extend(Some(last).filter(|(_, rosters)| !rosters.is_empty()));
            self.rosters.clear();
        }
    }

    /// The digest of the roster to which a `topic` of the study or question with this `id` is bound.
    fn bound_roster(&self, id: &str, topic: Phase, rule: RosterRule) -> Option<&String> {
        match rule.is_question {
            true => self.question(id)?.roster.as_ref(),
            false if self.exposed.0 == id => self.exposed.1.get(&topic),
            false => self.exposed_earlier.get(id)?.get(&topic),
        }
    }

    /// Whether the study or question with this `id` is bound to just this `exposure`.
    pub(crate) fn is_bound_to(&self, id: &str, exposure: &Exposure, rule: RosterRule) -> bool {
        self.bound_roster(id, exposure.topic, rule) == Some(&digest_of(&exposure.roster))
    }

    /// Binds the study or question with this `id` to a new `exposure`. Returns `false` if the `rule` forbids that.
    pub(crate) fn bind(&mut self, id: &str, Exposure { topic, roster }: &Exposure, rule: RosterRule) -> bool {
        if let Some(bound) = self.bound_roster(id, *topic, rule) {
            let earlier = self.rosters.iter().find(|earlier| digest_of(earlier) == *bound);
            let has_shrunk = earlier.is_some_and(|earlier| roster.iter().all(|site| earlier.contains(site)));
            if !(has_shrunk
                && rule.is_of_an_analysis(*topic)
                && rule.fewest.is_some_and(|fewest| roster.len() >= fewest))
            {
                return false;
            }
        }
        if rule.is_question {
            let (Some(study), Some(question)) =
                (self.finished.as_ref().map(|finished| finished.study.clone()), self.question_mut(id))
            else {
                return false;
            };
            question.roster = Some(digest_of(roster));
            self.turn_to(&study);
        } else {
            self.turn_to(id);
            self.exposed.1.insert(*topic, digest_of(roster));
        }
        if !self.rosters.contains(roster) {
            self.rosters.push(roster.clone());
        }
        true
    }

    /// What sums over a `roster` would show, together with the earlier ones of the latest study.
    pub(crate) fn roster_warnings(&self, roster: &[String]) -> Vec<String> {
        let evaluation = self.finished.iter().map(|finished| &finished.evaluation);
        let trained = evaluation.flat_map(|evaluation| evaluation.rosters().chain([&evaluation.site_names]));
        let is_current = self.finished.as_ref().is_none_or(|finished| finished.study == self.exposed.0);
        roster_warnings(roster, self.rosters.iter().filter(|_| is_current).chain(trained))
    }

    /// Zero for the roster with which the `study` began, and another number for each other roster.
    pub(crate) fn variation(&self, study: &str, roster: &[String]) -> u64 {
        let is_first = match self.bound_roster(study, Phase::Statistics, RosterRule::default()) {
            Some(first) => *first == digest_of(roster),
            // A site that came late was in no first roster.
            None => self.finished.is_none() || self.rows_of(study).is_some(),
        };
        if is_first { 0 } else { u64::from_le_bytes(roster_digest(roster).as_chunks().0[0]) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::memory::Finished;
    use crate::state::proposal::Proposal;

    fn exposure(topic: Phase, sites: &str) -> Exposure {
        Exposure { topic, roster: sites.chars().map(String::from).collect() }
    }

    #[test]
    fn only_an_analysis_may_lose_sites_and_only_down_to_the_plans_quorum() {
        let second = |topic, sites, fewest| {
            let (mut memory, rule) = (Memory::default(), RosterRule { is_question: false, fewest });
            assert!(memory.bind("study", &exposure(topic, "abcd"), rule));
            memory.bind("study", &exposure(topic, sites), rule)
        };
        assert!(second(Phase::Regressions, "abc", Some(3)) && second(Phase::Refits, "abd", Some(2)));
        assert!(!second(Phase::Regressions, "abc", None) && !second(Phase::Regressions, "ab", Some(3)));
        assert!(!second(Phase::Regressions, "abe", Some(2)) && !second(Phase::Statistics, "abc", Some(2)));
    }

    #[test]
    fn a_question_has_one_roster_and_leaves_those_of_a_study_with_its_id_alone() {
        let (mut memory, rule) = (Memory::default(), RosterRule { is_question: true, fewest: None });
        let trained = exposure(Phase::Statistics, "ab");
        assert!(memory.bind("same", &trained, RosterRule::default()));
        memory.finished = Some(Finished { study: "same".into(), ..Finished::default() });
        memory.agenda.push(Proposal { id: "same".into(), ..Proposal::default() });
        assert!(memory.roster_warnings(&exposure(Phase::Refits, "abc").roster)[0].contains("but for c,"));
        assert!(memory.bind("same", &exposure(Phase::Refits, "abc"), rule));
        assert!(memory.is_bound_to("same", &exposure(Phase::Regressions, "abc"), rule));
        assert!(!memory.bind("same", &exposure(Phase::Regressions, "ab"), rule));
        assert!(memory.is_bound_to("same", &trained, RosterRule::default()));
    }
}
