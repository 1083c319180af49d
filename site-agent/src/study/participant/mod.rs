//! A site's side of a study: from each instruction to the report that answers it.

mod agenda;
mod completion;
mod joining;
mod provenance;
mod sums;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use htree_model::{Narrow, Phase, QuestionModel, Settings};
use htree_proto::audit::AuditLog;
use htree_proto::identity::SiteName;
use htree_proto::wire::decision::Verdict;
use htree_proto::wire::report::Body;
use htree_table::{Stamp, Table, TableFile};

use super::conversation::Task;
use super::private_part::PrivatePart;
use super::study_rows::StudyRows;
use crate::output::ResultFiles;
use crate::privacy::{Policy, Secrecy};
use crate::progress::{Meter, Traffic};
use crate::state::{Finished, StateFolder};

/// What the person who started this run has allowed it, beyond the policy.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mandate {
    /// To stay for further work.
    pub(crate) stays: bool,
    /// To join the next study, whatever its plan.
    pub(crate) next_study: bool,
    /// To answer every question that the policy admits.
    pub(crate) questions: bool,
}

/// A site's part of a sum.
struct Summand {
    /// The request, the digest of its model, the variation and whether it is masked, because a sum is asked for again after a restart or a drop-out.
    to: (bytes::Bytes, String, u64, bool),
    topic: Option<Phase>,
    values: Vec<f64>,
    narrow: Narrow,
}

/// The study or the question that the site has joined.
struct Joined {
    id: String,
    /// The text of the study's plan.
    plan: String,
    /// Set if it is a question.
    question: Option<Source>,
    settings: Settings,
    /// How many of its sums this run has taken part in.
    sums: u64,
    /// The site's part of the latest.
    last: Option<Summand>,
    /// The model that the requests of an analysis share, with its digest.
    held: Option<(String, QuestionModel)>,
    part: Part,
}

/// The table that a question is answered from.
struct Source {
    fingerprint: String,
    /// The digest of its rows in the study's columns, unless it can no longer be read under the study's plan.
    rows: Option<String>,
}

/// What the site's answers come from.
enum Part {
    Ordinary(Box<OrdinaryPart>),
    Private(Box<PrivatePart>),
}

/// What a site keeps while it takes part in a study without `[privacy]`.
struct OrdinaryPart {
    table: Table,
    /// The stamp of the files that `table` was profiled from.
    stamp: Option<Stamp>,
    /// The table's rows, once the columns are agreed.
    loaded: Option<StudyRows>,
}

/// Answers a coordinator's instructions from one site's table, within its policy.
pub(crate) struct Participant {
    site: SiteName,
    input: TableFile,
    results: ResultFiles,
    policy: Policy,
    mandate: Mandate,
    pub(crate) state: StateFolder,
    /// For the events that are not messages.
    audit: AuditLog,
    secrecy: Secrecy,
    /// Whether the latest share was hidden by another site's mask.
    pub(crate) is_masked: bool,
    meter: Meter,
    traffic: Traffic,
    joined: Option<Joined>,
    /// By its key, the verdict on each proposal that the user was last told of.
    told: BTreeMap<String, Verdict>,
    /// By its key, why the site could not go on with a proposal in this run.
    failures: BTreeMap<String, String>,
    /// The first error that ended a question.
    pub(crate) failure: Option<anyhow::Error>,
    /// Whether this run has had a question or a next study before it.
    has_had_proposals: bool,
}

const OUT_OF_TURN: &str = "the coordinator asked for a sum before it sent the plan";

impl Participant {
    pub(crate) fn new(
        (input, results): (TableFile, ResultFiles),
        (policy, mandate): (Policy, Mandate),
        state: StateFolder,
        meter: Meter,
    ) -> Result<Self> {
        Ok(Self {
            site: state.enrolment()?.holder()?.site,
            input,
            results,
            policy,
            mandate,
            audit: AuditLog::open(state.folder())?,
            state,
            secrecy: Secrecy::default(),
            is_masked: false,
            meter,
            traffic: Traffic::default(),
            joined: None,
            told: BTreeMap::new(),
            failures: BTreeMap::new(),
            failure: None,
            has_had_proposals: false,
        })
    }

    /// Does what the coordinator asked for, and returns the report on it. To what is not approved, that is the site's standing.
    pub(crate) fn perform(&mut self, task: Task) -> Result<Option<Body>> {
        let proposal = self.proposal_behind(&task);
        if !self.is_allowed(&task, proposal.as_ref())? {
            return self.standing();
        }
        let outcome = match task {
            Task::Poll => return self.standing(),
            Task::Consider(agenda) => return self.consider(agenda),
            Task::Join(welcome) => self.join(welcome),
            Task::Rekey(rekey) => self.rekey(rekey),
            Task::Answer(ask) => self.answer(ask),
            Task::Release(release) => self.secrecy.release(release.attempt, &mut self.state).map(Body::Seed),
            Task::Store(finish) => self.store(finish),
            Task::StoreAnswer(answer) => self.store_answer(answer),
        };
        match (outcome, proposal.filter(|proposal| self.mandate.stays || !proposal.is_next_study())) {
            (Err(error), Some(proposal)) => self.give_up(&proposal, error),
            (outcome, _) => outcome.map(Some),
        }
    }

    /// The digest of the model that the site holds for an analysis; empty if it holds none.
    pub(crate) fn held_model(&self) -> String {
        self.joined.iter().flat_map(|joined| &joined.held).map(|(digest, _)| &**digest).collect()
    }

    fn finished(&self) -> Result<&Finished> {
        self.state.memory.finished.as_ref().context(match self.state.memory.approved_study {
            Some(_) => "this site has begun a next study, which now lacks its approval; see `site-agent approve`, and then run the agent again",
            None => "the coordinator said farewell before it sent the model",
        })
    }

    /// Lets go of the table and of all else that only the current study or question needs.
    fn leave(&mut self) -> Option<Joined> {
        self.meter.clear();
        self.secrecy = Secrecy::default();
        self.joined.take()
    }
}
