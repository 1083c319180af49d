//! What waits for the site: keeping the coordinator's proposals, saying where the site stands on each, and storing their answers.

use std::path::Path;

use anyhow::Result;
use htree_model::Evaluation;
use htree_proto::audit::AuditEntry;
use htree_proto::questions::next_study_id;
use htree_proto::wire::decision::Verdict;
use htree_proto::wire::report::Body;
use htree_proto::wire::{self, Agenda, Answer, Finish, Standing, Stored, Welcome};
use htree_proto::{today, unpack};
use htree_report::AnswerReport;
use htree_support::failure::printable;
use serde_json::json;

use super::Participant;
use crate::output::add_caveat;
use crate::privacy::{Ledger, Stance, admitted_plan, decision_on, reason_to_send, stance_on, study_plan};
use crate::state::{Decision, Proposal};
use crate::study::conversation::Task;

/// The folder in the state folder for answers that cannot be written beside the table.
const SPARE_ANSWERS: &str = "answers";
const REFUSED_BY_A_PERSON: &str = "someone at the site has refused it";
const NOT_IN_THE_ANSWER: &str =
    "This site's patients are in none of these results. It did not take part in their sums.";

impl Participant {
    /// The next study on the agenda that has this `plan`.
    fn next_study(&self, plan: &str) -> Option<&Proposal> {
        self.state.memory.agenda.iter().find(|proposal| proposal.is_next_study() && proposal.text == plan)
    }

    /// The question or the next study that a `task` is part of.
    pub(super) fn proposal_behind(&self, task: &Task) -> Option<Proposal> {
        let memory = &self.state.memory;
        let found = match (task, &self.joined) {
            (Task::Join(Welcome { study, plan, .. }), _) => {
                memory.question(study).or_else(|| self.next_study(plan))
            }
            (Task::Store(Finish { plan, .. }), _) => self.next_study(plan),
            (Task::Rekey(_) | Task::Answer(_) | Task::Release(_), Some(joined)) => match joined.question {
                Some(_) => memory.question(&joined.id),
                None => self.next_study(&joined.plan),
            },
            _ => None,
        };
        found.cloned()
    }

    /// Whether the site may do a `task`, which is part of this `proposal`.
    pub(super) fn is_allowed(&self, task: &Task, proposal: Option<&Proposal>) -> Result<bool> {
        if let Some(proposal) = proposal {
            // The policy admitted it on joining, and only a person's decision can change from sum to sum.
            let is_joined = matches!(task, Task::Rekey(_) | Task::Answer(_) | Task::Release(_));
            let is_upheld = is_joined
                && decision_on(proposal, self.decision_made(proposal)?, &self.state.memory, &self.policy)
                    == Some(Decision::Approved);
            return Ok(is_upheld || self.verdict_on(proposal)?.0 == Verdict::Approved);
        }
        let memory = &self.state.memory;
        Ok(match task {
            _ if !memory.has_standing() => true,
            Task::Join(Welcome { study, plan, .. }) | Task::Store(Finish { study, plan, .. }) => {
                // A coordinator that was restored from a backup may repeat the end of its study.
                let is_known = memory
                    .finished
                    .as_ref()
                    .is_some_and(|known| known.study == *study && known.plan == *plan);
                is_known || self.mandate.next_study || memory.approved_study == Some(next_study_id(plan))
            }
            Task::Rekey(_) | Task::Answer(_) | Task::Release(_) => self.joined.is_some(),
            Task::Poll | Task::Consider(_) | Task::StoreAnswer(_) => true,
        })
    }

    /// What a person has decided on a `proposal`, in the state folder or by starting this run.
    fn decision_made(&self, proposal: &Proposal) -> Result<Option<Decision>> {
        let is_mandated = self.mandate.questions && !proposal.is_next_study();
        Ok(proposal.decision(self.state.folder())?.or(is_mandated.then_some(Decision::Approved)))
    }

    /// Where the site stands on a `proposal`. A refusal comes with the reason for the coordinator, and with that for the user.
    fn verdict_on(&self, proposal: &Proposal) -> Result<(Verdict, [String; 2])> {
        let refused = |reason: &str| (Verdict::Refused, [reason.to_owned(), reason.to_owned()]);
        if let Some(reason) = self.failures.get(&proposal.key()) {
            return Ok(refused(reason));
        }
        // The run is for that study, so it must end with any objection of the policy. Joining brings that out.
        if proposal.is_next_study() && self.mandate.next_study {
            return Ok((Verdict::Approved, Default::default()));
        }
        Ok(match stance_on(proposal, self.decision_made(proposal)?, &self.state.memory, &self.policy) {
            Stance::Forbidden(error) => (Verdict::Refused, [reason_to_send(&error), format!("{error:#}")]),
            Stance::Waiting(_) => (Verdict::Waiting, Default::default()),
            Stance::Decided(Decision::Approved) => (Verdict::Approved, Default::default()),
            Stance::Decided(Decision::Refused) => refused(REFUSED_BY_A_PERSON),
        })
    }

    /// The report that asks for an instruction. It has no body unless the site has a say in what comes next.
    pub(super) fn standing(&mut self) -> Result<Option<Body>> {
        if !self.state.memory.has_standing() {
            return Ok(None);
        }
        let (mut decisions, earlier) = (Vec::new(), std::mem::take(&mut self.told));
        for proposal in &self.state.memory.agenda {
            let (verdict, [reason, advice]) = self.verdict_on(proposal)?;
            let (key, name) = (proposal.key(), printable(&proposal.name));
            match verdict {
                _ if earlier.get(&key) == Some(&verdict) => {}
                Verdict::Waiting => tracing::warn!(
                    "{name:?} waits for this site's approval; read it with `site-agent approve {}`",
                    self.state.folder().display()
                ),
                Verdict::Approved => {
                    tracing::info!("{name:?} is approved, and begins when the other sites are ready too")
                }
                Verdict::Refused => tracing::warn!("{name:?} is refused: {}", printable(&advice)),
            }
            self.told.insert(key, verdict);
            decisions.push(wire::Decision { id: proposal.id.clone(), verdict: verdict.into(), reason });
        }
        self.has_had_proposals |= !decisions.is_empty();
        let study = self.state.memory.finished.iter().map(|finished| &*finished.study).collect();
        Ok(Some(Body::Standing(Standing {
            study,
            decisions,
            is_staying: self.mandate.stays || self.mandate.next_study,
        })))
    }

    /// Takes the coordinator's agenda in place of the last one.
    pub(super) fn consider(&mut self, Agenda { proposals }: Agenda) -> Result<Option<Body>> {
        let mut agenda: Vec<Proposal> = Vec::new();
        for mut proposal in proposals.into_iter().map(Proposal::from) {
            // Of two texts under one id, a person might approve one while the other is answered.
            if agenda.iter().any(|other| other.id == proposal.id) {
                continue;
            }
            let key = proposal.key();
            match self.state.memory.agenda.iter().find(|known| known.key() == key) {
                Some(known) => {
                    let sites = std::mem::replace(&mut proposal, known.clone()).sites;
                    proposal.sites = sites;
                }
                None => {
                    let Proposal { id, name, text, sites, .. } = &proposal;
                    self.audit.append(AuditEntry::event(
                        "question",
                        None,
                        json!({ "id": id, "name": name, "text": text, "sites": sites }),
                    ))?;
                }
            }
            agenda.push(proposal);
        }
        for ended in self
            .state
            .memory
            .agenda
            .iter()
            .filter(|known| agenda.iter().all(|proposal| proposal.id != known.id))
        {
            tracing::info!(
                "{:?} has ended without an answer for this site; the study's operator can say why",
                ended.name
            );
        }
        self.set_agenda(agenda)?;
        self.standing()
    }

    /// Stores the `agenda`, and forgets all about the proposals that have left it.
    pub(super) fn set_agenda(&mut self, agenda: Vec<Proposal>) -> Result<()> {
        let keys = Vec::from_iter(agenda.iter().map(Proposal::key));
        let joined = self.joined.as_ref().filter(|joined| joined.question.is_some());
        if joined.is_some_and(|joined| {
            self.state.memory.question(&joined.id).is_none_or(|question| !keys.contains(&question.key()))
        }) {
            self.leave();
        }
        self.failures.retain(|key, _| keys.contains(key));
        self.state.memory.agenda = agenda;
        self.state.save()?;
        Proposal::remove_others(self.state.folder(), &self.state.memory.agenda)
    }

    /// Refuses a `proposal` for the rest of this run, because of an `error`. The site goes on with any others.
    pub(super) fn give_up(&mut self, proposal: &Proposal, error: anyhow::Error) -> Result<Option<Body>> {
        let (reason, error) =
            (reason_to_send(&error), error.context(format!("cannot go on with {:?}", proposal.name)));
        self.leave();
        self.failures.insert(proposal.key(), reason);
        self.told.insert(proposal.key(), Verdict::Refused);
        tracing::warn!("{}", printable(&format!("{error:#}")));
        self.failure.get_or_insert(error);
        self.standing()
    }

    /// Writes the results of a question beside the site's others.
    pub(super) fn store_answer(&mut self, Answer { id, evaluation }: Answer) -> Result<Body> {
        let memory = &self.state.memory;
        let question =
            memory.question(&id).filter(|question| admitted_plan(question, memory, &self.policy).is_ok());
        if let Some(question) = question {
            let (finished, mut evaluation) = (self.finished()?, unpack::<Evaluation>(&evaluation)?);
            let spent = Ledger::read(self.state.folder(), self.policy.ledger())?.spending(&id);
            evaluation.privacy = spent.or(evaluation.privacy.filter(|_| question.source.is_none()));
            let has_taken_part = evaluation.site_names.iter().any(|site| site == self.site.as_str());
            if !has_taken_part {
                add_caveat(&mut evaluation, NOT_IN_THE_ANSWER);
            }
            let (name, text, study) =
                (&question.name, &question.text, &study_plan(&finished.plan)?.title(&finished.study));
            let own_estimates =
                &if has_taken_part { self.state.own_estimates(&id).read() } else { Vec::new() };
            let report =
                AnswerReport { evaluation: &evaluation, name, text, study, date: &today(), own_estimates };
            let list = question
                .validation_list(self.state.folder())?
                .filter(|_| has_taken_part && evaluation.validation.is_some());
            let write = |answers: &Path| {
                self.results.write_answer(
                    answers,
                    &report,
                    list.as_deref(),
                    finished.answers.contains_key(name),
                )
            };
            // The coordinator sends nothing else until this is stored.
            let folder = write(&self.results.answers).or_else(|error| {
                tracing::warn!("{error:#}");
                write(&self.state.path(SPARE_ANSWERS))
            })?;
            tracing::info!("the answer to {name:?} is in {}", folder.display());
            let answer = (name.clone(), question.rows.clone().filter(|_| has_taken_part));
            self.state
                .memory
                .finished
                .iter_mut()
                .for_each(|finished| finished.answers.extend([answer.clone()]));
        }
        let others = self.state.memory.agenda.iter().filter(|proposal| proposal.id != id).cloned().collect();
        self.has_had_proposals = true;
        self.set_agenda(others)?;
        Ok(Body::Stored(Stored { study: id, doubts: Vec::new() }))
    }
}
