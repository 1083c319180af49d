//! A study with its questions, and which of them the sums are being taken for.

use htree_proto::identity::SiteName;

use super::question::QuestionRecord;
use super::record::StudyRecord;
use crate::job::{Job, RosterScope};

pub(super) struct Docket {
    pub(super) study: StudyRecord,
    /// Oldest first.
    pub(super) questions: Vec<QuestionRecord>,
    /// The place of the question whose turn it is. Without one, the sums are the study's own.
    pub(super) turn: Option<usize>,
}

impl Docket {
    /// The question whose turn it is.
    pub(super) fn question(&self) -> Option<&QuestionRecord> {
        self.questions.get(self.turn?)
    }

    /// The record of the sums that are being taken.
    pub(super) fn current(&self) -> &StudyRecord {
        self.question().map_or(&self.study, |question| &question.sums)
    }

    pub(super) fn current_mut(&mut self) -> &mut StudyRecord {
        self.turn
            .and_then(|place| self.questions.get_mut(place))
            .map_or(&mut self.study, |question| &mut question.sums)
    }

    pub(super) fn place_of(&self, id: &str) -> Option<usize> {
        self.questions.iter().position(|question| question.asked.id == id)
    }

    pub(super) fn open_questions(&self) -> impl Iterator<Item = &QuestionRecord> {
        self.questions.iter().filter(|question| question.is_open())
    }

    /// Whether `site` may take part in the next sum.
    pub(super) fn is_eligible(&self, site: &SiteName) -> bool {
        self.current().is_eligible(site)
            && self.question().is_none_or(|question| question.refusal_of(site).is_none())
    }

    /// The scope of the next sum. All of a question's sums have the first one, so that one roster stands behind its answer.
    pub(super) fn roster_scope(&self) -> Option<RosterScope> {
        self.study.job().filter(|_| self.turn.is_none()).map_or(Some(RosterScope::FIRST), Job::roster_scope)
    }

    /// Whether the next sum belongs to an analysis, which cannot be skipped without loss.
    pub(super) fn is_analysing(&self) -> bool {
        self.turn.is_some() || self.roster_scope().is_some_and(RosterScope::is_of_analyses)
    }

    /// Every roster that the sums of an analysis could be compared with.
    pub(super) fn known_rosters(&self) -> Vec<Vec<String>> {
        let records = self.questions.iter().map(|question| &question.sums).chain([&self.study]);
        records.flat_map(StudyRecord::known_rosters).collect()
    }
}
