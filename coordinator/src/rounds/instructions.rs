//! What each listening site is told to do next.

use htree_proto::identity::SiteName;
use htree_proto::pack;
use htree_proto::questions::{NEXT_STUDY, next_study_id};
use htree_proto::wire::decision::Verdict;
use htree_proto::wire::instruction::Body;
use htree_proto::wire::{Agenda, Answer, Farewell, Proposal, Standing, Welcome};

use super::question::QuestionRecord;
use super::record::names;
use super::sessions::Session;
use super::{Action, Activity, Rounds};

/// Lets a site with nothing to do leave, unless it stays.
fn release(standing: &Standing) -> Option<Body> {
    (!standing.is_staying).then(|| Body::Farewell(Farewell::default()))
}

impl Rounds {
    /// Instructs each listening site for which there is something to do.
    pub(super) fn answer_open_calls(&mut self) {
        let listening = self.sessions.iter().filter(|(_, session)| session.is_listening);
        let replies: Vec<_> = listening
            .filter_map(|(site, session)| {
                Some((site.clone(), session.run, self.instruction_for(site, session)?))
            })
            .collect();
        for (site, run, body) in replies {
            if let Some(session) = self.sessions.get_mut(&site) {
                (session.is_listening, session.knows_of_failure) = (false, matches!(body, Body::Stop(_)));
                session.standing.take_if(|_| matches!(body, Body::Farewell(_)));
            }
            self.actions.push(Action::Instruct(site, run, body));
        }
    }

    fn instruction_for(&self, site: &SiteName, session: &Session) -> Option<Body> {
        if let Activity::Failing { stop, .. } = &self.activity {
            return (!session.knows_of_failure).then(|| Body::Stop(stop.clone()));
        }
        if let Some(standing) = &session.standing {
            match self.verdict_on_study(standing) {
                Some(Verdict::Approved) => {}
                Some(Verdict::Waiting | Verdict::Refused) => return release(standing),
                None => {
                    let plan = &self.docket.study.plan;
                    return Some(self.agenda([(&*next_study_id(plan), NEXT_STUDY, &**plan)]));
                }
            }
        }
        match &self.finish {
            None => self.part_in_sums(site, session),
            Some(finish) if session.lacks_model || !self.docket.study.stored.contains(site) => {
                Some(Body::Finish(finish.clone()))
            }
            Some(_) => self.part_in_questions(site, session),
        }
    }

    /// What a site has said of this study, which is a next one to it unless it holds its model. `None` means that it has not seen the plan.
    fn verdict_on_study(&self, standing: &Standing) -> Option<Verdict> {
        if standing.study == self.docket.study.study {
            return Some(Verdict::Approved);
        }
        let id = next_study_id(&self.docket.study.plan);
        standing.decisions.iter().find(|decision| decision.id == id).map(|decision| decision.verdict())
    }

    /// Each proposal has an id, a name and a text.
    fn agenda<'a>(&self, proposals: impl IntoIterator<Item = (&'a str, &'a str, &'a str)>) -> Body {
        let proposal = |(id, name, text): (&str, &str, &str)| Proposal {
            id: id.into(),
            name: name.into(),
            text: text.into(),
            sites: names(self.sessions.sites()),
        };
        Body::Agenda(Agenda { proposals: proposals.into_iter().map(proposal).collect() })
    }

    /// The instruction for a site that is to take part in the current job.
    fn part_in_sums(&self, site: &SiteName, session: &Session) -> Option<Body> {
        let record = self.docket.current();
        match &self.activity {
            _ if session.offers.is_none() => Some(Body::Welcome(Welcome {
                study: record.study.clone(),
                plan: record.plan.clone(),
                is_under_way: record.is_under_way(),
                keeps_earlier_reading: !record.may_change()
                    && record.job().is_some_and(|job| job.has_earlier_reading()),
            })),
            Activity::Collecting(collection) => collection.instruction_for(site, &session.held_model),
            _ => None,
        }
    }

    /// The instruction for a site that has the model. Answers go first, because a site forgets a question that has left the agenda.
    fn part_in_questions(&self, site: &SiteName, session: &Session) -> Option<Body> {
        let owed = self.docket.questions.iter().find(|question| question.owes_answer_to(site));
        if let Some((question, Ok(evaluation))) =
            owed.and_then(|question| Some((question, pack(question.answer()?))))
        {
            return Some(Body::Answer(Answer { id: question.asked.id.clone(), evaluation }));
        }
        let open = || self.docket.open_questions();
        let is_current = |standing: &&Standing| {
            standing
                .decisions
                .iter()
                .map(|decision| &decision.id)
                .eq(open().map(|question| &question.asked.id))
        };
        let Some(standing) = session.standing.as_ref().filter(is_current) else {
            return Some(self.agenda(
                open().map(|QuestionRecord { asked, .. }| (&*asked.id, asked.name.as_str(), &*asked.text)),
            ));
        };
        match self.docket.question() {
            Some(question) if question.is_approved_by(site) && self.docket.is_eligible(site) => {
                self.part_in_sums(site, session)
            }
            _ if open().any(|question| question.is_approved_by(site)) => None,
            _ => release(standing),
        }
    }
}
