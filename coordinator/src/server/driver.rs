//! Feeds calls and the clock to the round state machine, and carries out its actions.

use std::collections::{BTreeMap, btree_map};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow};
use htree_proto::audit::{AuditEntry, AuditLog};
use htree_proto::identity::{Holder, SiteName};
use htree_proto::wire::Stop;
use htree_proto::wire::instruction::Body;
use htree_support::files::{self, Access};
use htree_support::mistake;
use serde_json::json;
use tokio::sync::{mpsc, oneshot, watch};

use super::http::Snapshot;
use super::services::Call;
use crate::folder::{Folder, REGISTRY};
use crate::registry::Registry;
use crate::rounds::{Action, Event, Rounds};
use crate::status::StudyStatus;
use crate::{checkpoint, results};

/// How often deadlines, the registry and the status are looked at.
const TICK: Duration = Duration::from_millis(100);
/// The status is written at most this often within a phase, because the round waits for the disk meanwhile.
const WRITE_EVERY: Duration = Duration::from_millis(300);
/// How often a long phase is logged again.
const REMIND_EVERY: Duration = Duration::from_secs(30);

/// A call that awaits its instruction.
struct OpenCall {
    holder: Holder,
    /// The run of the site's agent that made it.
    run: u64,
    reply: oneshot::Sender<Body>,
}

/// The one task that owns the rounds, and does their I/O.
pub(super) struct Driver {
    folder: Folder,
    audit: AuditLog,
    pub(super) rounds: Rounds,
    /// Feeds the status page.
    snapshots: watch::Sender<Arc<Snapshot>>,
    /// When this process first saw training under way, and the round then.
    pace: Option<(Instant, u32)>,
    registry: Registry,
    /// When the registry's file was written, and its length.
    registry_stamp: Option<(SystemTime, u64)>,
    open_calls: BTreeMap<SiteName, OpenCall>,
    started: Instant,
    last_logged: Instant,
    last_written: Instant,
    /// How the study ended, once it has.
    outcome: Option<Result<(), Stop>>,
}

/// Answers a call whose certificate the registry no longer admits.
fn reject(reply: oneshot::Sender<Body>) {
    let reason =
        "this site's certificate has been revoked or replaced; ask the study's operator for a new invite"
            .into();
    let _ = reply.send(Body::Stop(Stop { reason, is_mistake: true }));
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.audit.announce();
    }
}

impl Driver {
    pub(super) fn new(
        folder: Folder,
        rounds: Rounds,
        snapshots: watch::Sender<Arc<Snapshot>>,
    ) -> Result<Self> {
        let (now, mut audit, record) = (Instant::now(), AuditLog::open(&folder.root)?, rounds.record());
        audit.append(AuditEntry::event(
            "serve",
            None,
            json!({ "study": record.study, "plan": record.plan }),
        ))?;
        Ok(Self {
            audit,
            folder,
            rounds,
            snapshots,
            pace: None,
            registry: Registry::default(),
            registry_stamp: None,
            open_calls: BTreeMap::new(),
            started: now,
            last_logged: now,
            last_written: now,
            outcome: None,
        })
    }

    /// Serves calls until the study is done or cannot go on.
    pub(super) async fn run(&mut self, mut calls: mpsc::Receiver<Call>) -> Result<()> {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while self.outcome.is_none() {
            tokio::select! {
                biased;
                _ = ticks.tick() => {
                    self.reload_registry()?;
                    self.handle(Event::Tick)?;
                    self.update_status()?;
                }
                Some(call) = calls.recv() => self.take_call(call)?,
            }
        }
        self.update_status()?;
        self.outcome.take().unwrap_or(Ok(())).map_err(|Stop { reason, is_mistake }| {
            if is_mistake { mistake!("{reason}") } else { anyhow!(reason) }
        })
    }

    fn take_call(&mut self, Call { holder, report, entry, reply }: Call) -> Result<()> {
        // Looking at the file on every call is what makes `revoke` take effect at once.
        let stamp = self
            .folder
            .path(REGISTRY)
            .metadata()
            .and_then(|metadata| Ok((metadata.modified()?, metadata.len())))
            .ok();
        if std::mem::replace(&mut self.registry_stamp, stamp) != stamp || !self.registry.admits(&holder) {
            self.reload_registry()?;
        }
        if !self.registry.admits(&holder) {
            reject(reply);
            return Ok(());
        }
        self.audit.append(entry)?;
        let site = holder.site.clone();
        // A call from an older run than the open one is answered at once, and the newer call is put back.
        let call = OpenCall { holder, run: report.run, reply };
        let newer = self.open_calls.insert(site.clone(), call).filter(|open| open.run > report.run);
        self.handle(Event::Report(site.clone(), report))?;
        self.open_calls.extend(newer.map(|call| (site, call)));
        Ok(())
    }

    fn reload_registry(&mut self) -> Result<()> {
        let registry = self.folder.registry()?;
        if registry == self.registry {
            return Ok(());
        }
        self.open_calls
            .extract_if(.., |_, call| !registry.admits(&call.holder))
            .for_each(|(_, call)| reject(call.reply));
        self.registry = registry;
        self.handle(Event::Invited(self.registry.invited()))
    }

    fn handle(&mut self, event: Event) -> Result<()> {
        for action in self.rounds.handle(event, self.started.elapsed()) {
            let record = self.rounds.record();
            match action {
                Action::Save => checkpoint::save(&self.folder.root, record)?,
                Action::Publish(model) => self.publish(&model)?,
                Action::Instruct(site, run, body) => {
                    if let btree_map::Entry::Occupied(open) = self.open_calls.entry(site)
                        && open.get().run == run
                    {
                        let _ = open.remove().reply.send(body);
                    }
                }
                Action::Warn(warning) => {
                    tracing::warn!("{warning}");
                    self.audit.append(AuditEntry::event("warning", None, warning.into()))?;
                }
                Action::Exit(outcome) => {
                    if outcome.is_ok() {
                        results::publish(&self.folder.root, record)?;
                    }
                    self.outcome = Some(outcome);
                }
            }
        }
        Ok(())
    }

    /// Logs the model and what it has cost, and writes it with its reports.
    fn publish(&mut self, model: &[u8]) -> Result<()> {
        let record = self.rounds.record();
        self.audit.append(AuditEntry::event(
            "model",
            None,
            json!({ "sha256": htree_proto::digest(model) }),
        ))?;
        if let Some(spending) = record.spending() {
            let content = json!({ "study": record.study, "spending": spending });
            self.audit.append(AuditEntry::event("privacy", None, content))?;
        }
        files::write(&self.folder.path(results::MODEL), model, Access::Usual)?;
        results::publish(&self.folder.root, record)
    }

    /// Logs the status, writes it to the folder and sends it to the page, as far as each is due.
    fn update_status(&mut self) -> Result<()> {
        let (status, previous) =
            (StudyStatus::of(&self.rounds, &self.registry), self.snapshots.borrow().status.clone());
        let is_new_phase = status.phase != previous.phase;
        if is_new_phase || self.last_logged.elapsed() >= REMIND_EVERY {
            self.last_logged = Instant::now();
            // At the start of a phase it is no news that every site is busy.
            let waiting = status.waiting_for.as_ref().filter(|_| !is_new_phase || self.rounds.is_gathering());
            tracing::info!(
                round = status.round,
                "{}{}",
                status.phase,
                waiting.map_or(String::new(), |waiting| format!(": {waiting}"))
            );
        } else if status.round != previous.round {
            tracing::debug!("round {} of at most {}", status.round, status.rounds);
        }
        let is_due = is_new_phase || self.outcome.is_some() || self.last_written.elapsed() >= WRITE_EVERY;
        if status != previous && is_due {
            self.last_written = Instant::now();
            status.write(&self.folder)?;
            let time_left = self.time_left(&status);
            self.snapshots.send_replace(Arc::new(Snapshot::new(status, self.rounds.record(), time_left)));
        }
        Ok(())
    }

    /// The longest that training will still take at its pace so far, which is measured afresh after a pause.
    fn time_left(&mut self, status: &StudyStatus) -> Option<Duration> {
        self.pace = status.is_training().then(|| self.pace.unwrap_or((Instant::now(), status.round)));
        let (since, first_round) = self.pace?;
        let per_round = since.elapsed().checked_div(status.round.checked_sub(first_round)?)?;
        per_round.checked_mul(status.rounds.saturating_sub(status.round))
    }
}
