//! The round state machine. It takes an event and the time, returns actions, and does no I/O.
//!
//! A site's call stays open until there is an instruction for it. The instruction follows from the
//! state alone, so a site that lost it gets the same one by asking again.

mod asking;
mod collection;
mod record;
mod reports;
mod seats;
mod steps;

pub use record::{Attendance, Record};

use std::collections::BTreeSet;
use std::time::Duration;

use htree_proto::identity::SiteName;
use htree_proto::plan::Plan;
use htree_proto::wire::instruction::Body;
use htree_proto::wire::{Finish, Report, Stop, Welcome};

use collection::Collection;
use seats::Seats;

/// The first [phase](Rounds::phase).
pub(crate) const ENROLLING: &str = "enrolling";
/// The last phase of a study that succeeds.
pub(crate) const FINISHED: &str = "finished";

/// What happens to a study.
pub enum Event {
    /// A call from a site, which then listens for an instruction.
    Report(SiteName, Report),
    /// The sites that are invited and not revoked.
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

enum Stage {
    /// Waiting until enough sites are present for a sum.
    Gathering {
        deadline: Duration,
    },
    Collecting(Box<Collection>),
    /// Handing out the model.
    Finishing {
        finish: Finish,
        deadline: Duration,
    },
    /// Telling the sites why the study has stopped.
    Failing {
        stop: Stop,
        deadline: Duration,
    },
}

/// A study in progress.
pub struct Rounds {
    record: Record,
    plan: Plan,
    seats: Seats,
    stage: Stage,
    /// The roster whose keys are still good: that of the last sum, unless a site has restarted since.
    keyed: Option<BTreeSet<SiteName>>,
    next_attempt: u64,
    last_sum: Duration,
    last_save: Duration,
    actions: Vec<Action>,
}

impl Rounds {
    /// Starts or resumes a study at time zero. Attempts are numbered from `first_attempt`, which must
    /// be random, so that a share meant for an earlier process is never counted.
    pub fn new(record: Record, plan: Plan, invited: BTreeSet<SiteName>, first_attempt: u64) -> Self {
        let mut seats = Seats::default();
        seats.set_invited(invited);
        let stage = Stage::Gathering { deadline: plan.federation.deadline() };
        Self {
            record,
            plan,
            seats,
            stage,
            keyed: None,
            next_attempt: first_attempt,
            last_sum: Duration::ZERO,
            last_save: Duration::ZERO,
            actions: Vec::new(),
        }
    }

    /// Takes an event at the time `now`, which never runs backwards.
    pub fn handle(&mut self, event: Event, now: Duration) -> Vec<Action> {
        match event {
            Event::Report(site, report) => self.receive(site, report, now),
            Event::Invited(sites) => self.seats.set_invited(sites),
            Event::Tick => {}
        }
        self.advance(now);
        let listening = self.seats.0.iter().filter(|(_, seat)| seat.is_listening);
        let replies: Vec<_> = listening
            .filter_map(|(site, seat)| {
                Some((site.clone(), seat.run, self.instruction_for(site, seat.offers.is_some())?))
            })
            .collect();
        for (site, run, body) in replies {
            if let Some(seat) = self.seats.0.get_mut(&site) {
                (seat.is_listening, seat.is_told) = (false, matches!(body, Body::Stop(_)));
            }
            self.actions.push(Action::Instruct(site, run, body));
        }
        self.conclude(now);
        std::mem::take(&mut self.actions)
    }

    fn instruction_for(&self, site: &SiteName, has_joined: bool) -> Option<Body> {
        match &self.stage {
            Stage::Failing { stop, .. } => Some(Body::Stop(stop.clone())),
            Stage::Finishing { finish, .. } => Some(Body::Finish(finish.clone())),
            _ if !has_joined => Some(Body::Welcome(Welcome {
                study: self.record.study.clone(),
                plan: self.record.plan.clone(),
                is_under_way: self.record.step > 0,
            })),
            Stage::Collecting(collection) => collection.instruction_for(site),
            Stage::Gathering { .. } => None,
        }
    }

    /// Exits once every site has had its last instruction, or has had long enough to fetch it.
    fn conclude(&mut self, now: Duration) {
        match &self.stage {
            Stage::Finishing { deadline, .. } if now >= *deadline || self.awaited().is_empty() => {
                if let Some(waiting) = self.waiting_for() {
                    self.actions.push(Action::Warn(format!(
                        "no longer {waiting}; run `serve` again when they are ready for the model"
                    )));
                }
                self.actions.push(Action::Exit(Ok(())));
            }
            Stage::Failing { stop, deadline } if now >= *deadline || self.awaited().is_empty() => {
                self.actions.push(Action::Exit(Err(stop.clone())))
            }
            _ => {}
        }
    }

    /// The sites that may take part in a sum.
    fn expected(&self) -> impl Iterator<Item = &SiteName> {
        self.seats.0.keys().filter(|site| self.record.step == 0 || self.record.members.contains(site))
    }

    /// The sites that the study is waiting for.
    fn awaited(&self) -> Vec<&SiteName> {
        match &self.stage {
            Stage::Gathering { .. } => self.expected().filter(|site| !self.seats.is_present(site)).collect(),
            Stage::Collecting(collection) => collection.pending.iter().collect(),
            Stage::Finishing { .. } => {
                self.seats.0.keys().filter(|site| !self.record.stored.contains(site)).collect()
            }
            Stage::Failing { .. } => self
                .seats
                .0
                .iter()
                .filter(|(site, seat)| self.seats.is_present(site) && !seat.is_told)
                .map(|(site, _)| site)
                .collect(),
        }
    }

    /// Whom the study is waiting for, and why.
    pub(crate) fn waiting_for(&self) -> Option<String> {
        let sites: Vec<String> =
            self.awaited().into_iter().map(|site| format!("{site} ({})", self.state_of(site))).collect();
        match (&self.stage, sites.is_empty()) {
            (Stage::Gathering { .. }, true) => Some(format!(
                "waiting for more sites: `min_sites` is {}, and {} can take part",
                self.quorum(),
                self.expected().count()
            )),
            (_, true) => None,
            (_, false) => Some(format!("waiting for {}", sites.join(", "))),
        }
    }

    /// Why the study has stopped, if it has.
    pub(crate) fn problem(&self) -> Option<&str> {
        if let Stage::Failing { stop, .. } = &self.stage { Some(&stop.reason) } else { None }
    }

    pub(crate) fn is_gathering(&self) -> bool {
        matches!(self.stage, Stage::Gathering { .. })
    }

    pub(crate) fn is_present(&self, site: &SiteName) -> bool {
        self.seats.is_present(site)
    }

    /// What a site is doing, in a few words.
    pub(crate) fn state_of(&self, site: &SiteName) -> &str {
        match &self.stage {
            _ if self.record.stored.contains(site) => "has the model",
            Stage::Finishing { .. } => "has not stored the model",
            _ if !self.seats.is_present(site) => self.seats.absence(site),
            _ if self.record.step > 0 && !self.record.members.contains(site) => {
                "came too late to train; will get the model"
            }
            Stage::Collecting(collection) if collection.pending.contains(site) => "computing",
            _ => "ready",
        }
    }

    /// The study's phase in one word.
    pub fn phase(&self) -> &'static str {
        match (&self.stage, &self.record.fit) {
            (Stage::Finishing { .. }, _) => FINISHED,
            (Stage::Failing { .. }, _) => "stopped",
            (Stage::Collecting(_), Some(fit)) => fit.progress().phase.name(),
            _ if self.record.step == 0 => ENROLLING,
            _ => "paused",
        }
    }

    /// What [`Action::Save`] asks to be stored.
    pub fn record(&self) -> &Record {
        &self.record
    }
}
