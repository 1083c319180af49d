//! The round state machine. It takes an event and the time, returns actions, and does no I/O.
//!
//! A site's call stays open until there is an instruction for it. The instruction follows from the
//! state alone, so a site that lost it gets the same one by asking again.
//!
//! The rounds decide who takes part in each sum, and when. What is summed is the business of the study's job.

mod collection;
mod record;
mod reports;
mod requests;
mod sessions;
mod transitions;

pub use record::StudyRecord;

use std::collections::BTreeSet;
use std::time::Duration;

use htree_plan::Plan;
use htree_proto::identity::SiteName;
use htree_proto::wire::instruction::Body;
use htree_proto::wire::{Finish, Report, Stop, Welcome};

use collection::Collection;
use sessions::Sessions;

/// The [name of the phase](Rounds::phase_name) of a study before its first sum.
pub(crate) const ENROLLING: &str = "enrolling";
/// The [name of the phase](Rounds::phase_name) of a study that has succeeded.
pub(crate) const FINISHED: &str = "finished";

/// What happens to a study.
pub enum Event {
    /// A call from a site, which then listens for an instruction.
    Report(SiteName, Report),
    /// The registry has changed, and these sites are now invited and not revoked.
    Invited(BTreeSet<SiteName>),
    /// Time has passed.
    Tick,
}

/// What the caller must do, in order.
#[derive(Debug)]
pub enum Action {
    /// Store [`Rounds::record`] durably.
    Save,
    /// Write the model file and the reports.
    Publish(bytes::Bytes),
    /// Answer the open call of this run of this site.
    Instruct(SiteName, u64, Body),
    /// Tell the operator.
    Warn(String),
    /// Stop serving: the study is done, or cannot go on.
    Exit(Result<(), Stop>),
}

/// What the rounds are doing.
enum Activity {
    /// Waiting until enough sites are present for a sum. After the deadline, a quorum is enough.
    Gathering { deadline: Duration },
    /// Taking one sum.
    Collecting(Box<Collection>),
    /// Handing out the model.
    Finishing { finish: Finish, deadline: Duration },
    /// Telling the sites why the study has stopped.
    Failing { stop: Stop, deadline: Duration },
}

/// A study in progress.
pub struct Rounds {
    record: StudyRecord,
    plan: Plan,
    sessions: Sessions,
    activity: Activity,
    /// The roster whose keys are still good: that of the last sum, unless a site has restarted since.
    keyed_roster: Option<BTreeSet<SiteName>>,
    /// The number of the latest attempt at a sum.
    attempt: u64,
    last_sum_at: Duration,
    last_save_at: Duration,
    /// The actions that the current event has caused so far.
    actions: Vec<Action>,
}

impl Rounds {
    /// Starts or resumes a study at time zero. Attempts count up from `first_attempt`, which must
    /// be random, so that a share meant for an earlier process is never counted.
    pub fn new(record: StudyRecord, plan: Plan, invited: BTreeSet<SiteName>, first_attempt: u64) -> Self {
        let mut sessions = Sessions::default();
        sessions.set_invited(invited);
        let activity = Activity::Gathering { deadline: plan.federation.deadline() };
        Self {
            record,
            plan,
            sessions,
            activity,
            keyed_roster: None,
            attempt: first_attempt,
            last_sum_at: Duration::ZERO,
            last_save_at: Duration::ZERO,
            actions: Vec::new(),
        }
    }

    /// Takes an event at the time `now`, which never runs backwards.
    pub fn handle(&mut self, event: Event, now: Duration) -> Vec<Action> {
        match event {
            Event::Report(site, report) => self.receive(site, report, now),
            Event::Invited(sites) => self.sessions.set_invited(sites),
            Event::Tick => {}
        }
        self.advance(now);
        self.answer_open_calls();
        self.conclude(now);
        std::mem::take(&mut self.actions)
    }

    /// Instructs each listening site for which there is something to do.
    fn answer_open_calls(&mut self) {
        let listening = self.sessions.iter().filter(|(_, session)| session.is_listening);
        let replies: Vec<_> = listening
            .filter_map(|(site, session)| {
                Some((site.clone(), session.run, self.instruction_for(site, session.offers.is_some())?))
            })
            .collect();
        for (site, run, body) in replies {
            if let Some(session) = self.sessions.get_mut(&site) {
                (session.is_listening, session.knows_of_failure) = (false, matches!(body, Body::Stop(_)));
            }
            self.actions.push(Action::Instruct(site, run, body));
        }
    }

    fn instruction_for(&self, site: &SiteName, has_joined: bool) -> Option<Body> {
        match &self.activity {
            Activity::Failing { stop, .. } => Some(Body::Stop(stop.clone())),
            Activity::Finishing { finish, .. } => Some(Body::Finish(finish.clone())),
            _ if !has_joined => Some(Body::Welcome(Welcome {
                study: self.record.study.clone(),
                plan: self.record.plan.clone(),
                is_under_way: self.record.is_under_way(),
            })),
            Activity::Collecting(collection) => collection.instruction_for(site),
            Activity::Gathering { .. } => None,
        }
    }

    /// Exits once every site has had its last instruction, or has had long enough to fetch it.
    fn conclude(&mut self, now: Duration) {
        match &self.activity {
            Activity::Finishing { deadline, .. } if now >= *deadline || self.awaited().is_empty() => {
                if let Some(waiting) = self.waiting_for() {
                    self.actions.push(Action::Warn(format!(
                        "no longer {waiting}; run `serve` again when they are ready for the model"
                    )));
                }
                self.actions.push(Action::Exit(Ok(())));
            }
            Activity::Failing { stop, deadline } if now >= *deadline || self.awaited().is_empty() => {
                self.actions.push(Action::Exit(Err(stop.clone())))
            }
            _ => {}
        }
    }

    /// The sites that may take part in a sum.
    fn eligible(&self) -> impl Iterator<Item = &SiteName> {
        self.sessions.sites().filter(|site| self.record.is_eligible(site))
    }

    /// The sites that the study is waiting for.
    fn awaited(&self) -> Vec<&SiteName> {
        match &self.activity {
            Activity::Gathering { .. } => {
                self.eligible().filter(|site| !self.sessions.is_present(site)).collect()
            }
            Activity::Collecting(collection) => collection.pending.iter().collect(),
            Activity::Finishing { .. } => {
                self.sessions.sites().filter(|site| !self.record.stored.contains(site)).collect()
            }
            Activity::Failing { .. } => self
                .sessions
                .iter()
                .filter(|(site, session)| self.sessions.is_present(site) && !session.knows_of_failure)
                .map(|(site, _)| site)
                .collect(),
        }
    }

    /// Whom the study is waiting for, and why.
    pub(crate) fn waiting_for(&self) -> Option<String> {
        let sites: Vec<String> =
            self.awaited().into_iter().map(|site| format!("{site} ({})", self.state_of(site))).collect();
        match (&self.activity, sites.is_empty()) {
            (Activity::Gathering { .. }, true) => Some(format!(
                "waiting for more sites: `min_sites` is {}, and {} can take part",
                self.quorum(),
                self.eligible().count()
            )),
            (_, true) => None,
            (_, false) => Some(format!("waiting for {}", sites.join(", "))),
        }
    }

    /// Why the study has stopped, if it has.
    pub(crate) fn problem(&self) -> Option<&str> {
        if let Activity::Failing { stop, .. } = &self.activity { Some(&stop.reason) } else { None }
    }

    /// Whether the study is between sums, waiting for enough sites.
    pub(crate) fn is_gathering(&self) -> bool {
        matches!(self.activity, Activity::Gathering { .. })
    }

    /// Whether the site has joined, and the study has not stopped waiting for it.
    pub(crate) fn is_present(&self, site: &SiteName) -> bool {
        self.sessions.is_present(site)
    }

    /// What a site is doing, in a few words.
    pub(crate) fn state_of(&self, site: &SiteName) -> &str {
        match &self.activity {
            _ if self.record.stored.contains(site) => "has the model",
            Activity::Finishing { .. } => "has not stored the model",
            _ if !self.sessions.is_present(site) => self.sessions.absence(site),
            _ if !self.record.is_eligible(site) => "came too late to train; will get the model",
            Activity::Collecting(collection) if collection.pending.contains(site) => "computing",
            _ => "ready",
        }
    }

    /// Where the study stands, in one word for the operator.
    pub(crate) fn phase_name(&self) -> &'static str {
        match (&self.activity, &self.record.job) {
            (Activity::Finishing { .. }, _) => FINISHED,
            (Activity::Failing { .. }, _) => "stopped",
            (Activity::Collecting(_), Some(job)) => job.phase_name(),
            _ if !self.record.is_under_way() => ENROLLING,
            _ => "paused",
        }
    }

    /// What [`Action::Save`] asks to be stored.
    pub fn record(&self) -> &StudyRecord {
        &self.record
    }
}
