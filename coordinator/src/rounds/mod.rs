//! The round state machine. It takes an event and the time, returns actions, and does no I/O.
//!
//! A site's call stays open until there is an instruction for it. The instruction follows from the
//! state alone, so a site that lost it gets the same one by asking again.
//!
//! The rounds decide who takes part in each sum, and when. What is summed is the business of a job: first the study's, and then that of
//! each question in its turn.

mod collection;
mod docket;
mod instructions;
mod overview;
mod question;
mod record;
mod reports;
mod requests;
mod rosters;
mod sessions;
mod transitions;
mod turns;

pub(crate) use overview::{ENROLLING, FINISHED};
pub use question::{Outcome, QuestionRecord};
pub use record::StudyRecord;

use std::collections::BTreeSet;
use std::time::Duration;

use htree_plan::Plan;
use htree_proto::audit::AuditEntry;
use htree_proto::identity::SiteName;
use htree_proto::wire::instruction::Body;
use htree_proto::wire::{Finish, Report, Stop};

pub use crate::question_list::Asked;
use collection::Collection;
use docket::Docket;
use sessions::Sessions;

/// What happens to a study.
#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
pub enum Event {
    /// A call from a site, which then listens for an instruction.
    Report(SiteName, Report),
    /// The registry has changed, and these sites are now invited and not revoked.
    Invited(BTreeSet<SiteName>),
    /// The list of questions has changed, and these are now on it.
    Asked(Vec<Asked>),
    /// So many more bytes have passed between the coordinator and a site.
    Transferred(SiteName, u64),
    /// Time has passed.
    Tick,
}

/// What the caller must do, in order.
#[allow(clippy::large_enum_variant, reason = "most actions are instructions")]
pub enum Action {
    /// Store [`Rounds::record`] durably.
    Save,
    /// Store [the question](Rounds::question) with this id durably.
    SaveQuestion(String),
    /// Write the model file and the reports. Unless the study has just finished, those that exist stay as they are.
    Publish {
        /// The model file.
        model: bytes::Bytes,
        /// Whether the study has just finished.
        is_new: bool,
    },
    /// Write the reports again, because a site has added to its doubts.
    AmendReports,
    /// Write the results of the question with this id.
    PublishAnswer(String),
    /// Answer the open call of this run of this site.
    Instruct(SiteName, u64, Body),
    /// Tell the operator.
    Warn(String),
    /// Add to the audit log.
    Audit(AuditEntry),
    /// Stop serving: all is done, or the study cannot go on.
    Exit(Result<(), Stop>),
}

/// What the rounds are doing.
enum Activity {
    /// Waiting until enough sites are present for a sum. After the deadline, a quorum is enough.
    Gathering { deadline: Duration },
    /// Taking one sum.
    Collecting(Box<Collection>),
    /// The study is finished, and no question has its turn. Until the deadline, sites that lack some results are waited for.
    Resting { deadline: Duration },
    /// Telling the sites why the study has stopped.
    Failing { stop: Stop, deadline: Duration },
}

/// A study in progress.
pub struct Rounds {
    docket: Docket,
    plan: Plan,
    sessions: Sessions,
    activity: Activity,
    /// What each site gets of the study, once that is finished.
    finish: Option<Finish>,
    /// Whether the study was finished before this process began.
    was_finished: bool,
    /// Whether it neither exits when all is done, nor gives up waiting.
    is_staying: bool,
    /// The place of the question that is first in line. One that has to give up its turn goes last.
    first_in_line: usize,
    /// The roster whose keys are still good: that of the last sum, unless a site has restarted since.
    keyed_roster: Option<BTreeSet<SiteName>>,
    /// The number of the latest attempt at a sum.
    attempt: u64,
    /// When a sum was last done, or a question last asked.
    last_progress_at: Duration,
    last_save_at: Duration,
    /// The actions that the current event has caused so far.
    actions: Vec<Action>,
}

impl Rounds {
    /// Starts or resumes a study and its `questions` at time zero. Attempts count up from `first_attempt`, which must
    /// be random, so that a share meant for an earlier process is never counted.
    pub fn new(
        study: StudyRecord,
        questions: Vec<QuestionRecord>,
        plan: Plan,
        invited: BTreeSet<SiteName>,
        first_attempt: u64,
    ) -> Self {
        let mut sessions = Sessions::default();
        sessions.set_invited(invited);
        Self {
            activity: Activity::Gathering { deadline: plan.federation.deadline() },
            was_finished: study.is_finished(),
            docket: Docket { study, questions, turn: None },
            plan,
            sessions,
            finish: None,
            is_staying: false,
            first_in_line: 0,
            keyed_roster: None,
            attempt: first_attempt,
            last_progress_at: Duration::ZERO,
            last_save_at: Duration::ZERO,
            actions: Vec::new(),
        }
    }

    /// With `true`, it waits for sites and questions without end.
    #[must_use]
    pub fn staying(self, is_staying: bool) -> Self {
        Self { is_staying, ..self }
    }

    /// Takes an event at the time `now`, which never runs backwards.
    pub fn handle(&mut self, event: Event, now: Duration) -> Vec<Action> {
        match event {
            Event::Report(site, report) => self.receive(site, report, now),
            Event::Invited(sites) => self.sessions.set_invited(sites),
            Event::Asked(questions) => self.follow_list(questions, now),
            Event::Transferred(site, bytes) => self.allow_for_transfer(&site, bytes, now),
            Event::Tick => {}
        }
        self.advance(now);
        self.answer_open_calls();
        self.conclude(now);
        std::mem::take(&mut self.actions)
    }

    /// What [`Action::Save`] asks to be stored.
    pub fn record(&self) -> &StudyRecord {
        &self.docket.study
    }

    /// What [`Action::SaveQuestion`] asks to be stored.
    pub fn question(&self, id: &str) -> Option<&QuestionRecord> {
        self.docket.place_of(id).map(|place| &self.docket.questions[place])
    }
}
