//! Feeds calls and the clock to the round state machine, and carries out its actions.

use std::collections::{BTreeMap, btree_map};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use htree_proto::audit::{AuditEntry, AuditLog};
use htree_proto::identity::{Holder, SiteName};
use htree_proto::wire::Stop;
use htree_proto::wire::instruction::Body;
use htree_support::files::{self, Access};
use htree_support::mistake;
use serde_json::json;
use tokio::sync::{mpsc, oneshot, watch};

use super::file_watch::FileWatch;
use super::http::Snapshot;
use super::services::Call;
use super::startup::load_rounds;
use super::transfers::Transfers;
use crate::folder::{Folder, PLAN, QUESTION_LIST, REGISTRY};
use crate::registry::Registry;
use crate::rounds::{Action, Event, Rounds};
use crate::status::StudyStatus;
use crate::{checkpoint, results};

/// How often deadlines, the registry and the status are looked at.
const TICK: Duration = Duration::from_millis(100);
/// How often they are looked at once the study is finished, and no site has called for so long.
const RESTING_TICK: Duration = Duration::from_millis(500);
/// After `next`, a plan that is still the last study's gets so long to be edited before the sites see it.
const TIME_TO_EDIT: Duration = Duration::from_secs(20);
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
    registry_file: FileWatch,
    question_file: FileWatch,
    plan_file: FileWatch,
    transfers: Transfers,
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
    let _ = reply.send(Body::Stop(Stop { reason, is_mistake: true, is_for_all: false }));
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
        transfers: Transfers,
        snapshots: watch::Sender<Arc<Snapshot>>,
    ) -> Result<Self> {
        let [registry_file, question_file, mut plan_file] =
            [REGISTRY, QUESTION_LIST, PLAN].map(|name| FileWatch::new(folder.path(name)));
        plan_file.has_changed();
        let now = Instant::now();
        Ok(Self {
            audit: AuditLog::open(&folder.root)?,
            folder,
            rounds,
            snapshots,
            pace: None,
            registry: Registry::default(),
            registry_file,
            question_file,
            plan_file,
            transfers,
            open_calls: BTreeMap::new(),
            started: now,
            last_logged: now,
            last_written: now,
            outcome: None,
        })
    }

    /// Serves calls until all is done, or the study cannot go on.
    pub(super) async fn run(&mut self, mut calls: mpsc::Receiver<Call>) -> Result<()> {
        self.begin()?;
        let (mut next_tick, mut last_call) = (Instant::now(), Instant::now());
        while self.outcome.is_none() {
            tokio::select! {
                biased;
                () = tokio::time::sleep_until(next_tick.into()) => {
                    self.follow_operator().await?;
                    self.tick()?;
                    let is_quiet = self.rounds.is_resting() && last_call.elapsed() >= RESTING_TICK;
                    next_tick = Instant::now() + if is_quiet { RESTING_TICK } else { TICK };
                }
                Some(call) = calls.recv() => {
                    self.take_call(call)?;
                    last_call = Instant::now();
                    next_tick = next_tick.min(last_call + TICK);
                }
            }
        }
        self.update_status()?;
        self.outcome.take().unwrap_or(Ok(())).map_err(|Stop { reason, is_mistake, .. }| {
            if is_mistake { mistake!("{reason}") } else { anyhow!(reason) }
        })
    }

    /// Logs that the rounds begin, and tells them of the questions before they could exit for want of any.
    fn begin(&mut self) -> Result<()> {
        let record = self.rounds.record();
        self.audit.append(AuditEntry::event(
            "serve",
            None,
            json!({ "study": record.study, "plan": record.plan }),
        ))?;
        self.question_file.has_changed();
        self.handle(Event::Asked(self.folder.questions()?.questions))
    }

    fn tick(&mut self) -> Result<()> {
        if self.question_file.has_changed() {
            self.handle(Event::Asked(self.folder.questions()?.questions))?;
        }
        self.reload_registry()?;
        self.transfers
            .take()
            .into_iter()
            .try_for_each(|(site, bytes)| self.handle(Event::Transferred(site, bytes)))?;
        self.handle(Event::Tick)?;
        self.update_status()
    }

    /// While it stays, goes on to a next study or takes up an edited plan, as a restart would.
    async fn follow_operator(&mut self) -> Result<()> {
        if !self.rounds.is_staying() {
            return Ok(());
        }
        if let Some(archive) = self.folder.archive_on_request()? {
            tracing::info!("the last study is now in {}", archive.display());
            self.snapshots.send_replace(Arc::default());
            StudyStatus::between_studies().write(&self.folder)?;
            let next = self.next_study().await?;
            return self.restart(next);
        }
        if !self.plan_file.has_changed() {
            return Ok(());
        }
        match load_rounds(&self.folder, true) {
            Ok(rounds) => self.restart(rounds),
            Err(error) => {
                tracing::warn!("the study goes on under the plan that it had: {error:#}");
                Ok(())
            }
        }
    }

    /// Waits until the folder holds a usable plan, and gives the rounds of a study under it.
    async fn next_study(&mut self) -> Result<Rounds> {
        let (since, mut last_problem) = (Instant::now(), String::new());
        loop {
            match load_rounds(&self.folder, true) {
                Ok(rounds)
                    if rounds.record().plan != self.rounds.record().plan
                        || since.elapsed() >= TIME_TO_EDIT =>
                {
                    self.plan_file.has_changed();
                    return Ok(rounds);
                }
                Err(error) if std::mem::replace(&mut last_problem, format!("{error:#}")) != last_problem => {
                    tracing::warn!("the next study waits for its plan: {last_problem}")
                }
                _ => {}
            }
            self.folder.archive_on_request()?;
            tokio::time::sleep(RESTING_TICK).await;
        }
    }

    /// Puts other `rounds` in place. The open calls end, and their sites call again.
    fn restart(&mut self, rounds: Rounds) -> Result<()> {
        (self.rounds, self.started) = (rounds, Instant::now());
        self.open_calls.clear();
        self.begin()
    }

    fn take_call(&mut self, Call { holder, report, entry, reply }: Call) -> Result<()> {
        // Looking at the file on every call is what makes `revoke` take effect at once.
        if self.registry_file.has_changed() || !self.registry.admits(&holder) {
            self.reload_registry()?;
        }
        if !self.registry.admits(&holder) {
            reject(reply);
            return Ok(());
        }
        self.audit.append(entry)?;
        let site = holder.site.clone();
        self.transfers.settle(&site);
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
                Action::SaveQuestion(id) => self.save_question(&id)?,
                Action::Publish { is_new: false, .. } if self.folder.path(results::REPORT).exists() => {}
                Action::Publish { model, .. } => self.publish(&model)?,
                Action::AmendReports => results::publish(&self.folder.root, record)?,
                Action::PublishAnswer(id) => self.publish_answer(&id)?,
                Action::Audit(entry) => self.audit.append(entry)?,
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
                Action::Exit(outcome) => self.outcome = Some(outcome),
            }
        }
        Ok(())
    }

    fn save_question(&self, id: &str) -> Result<()> {
        let (Some(question), path) = (self.rounds.question(id), self.folder.question_path(id)) else {
            return Ok(());
        };
        files::create_folder(&path, Access::Owner)?;
        checkpoint::save(&path, question)
    }

    fn publish_answer(&self, id: &str) -> Result<()> {
        let Some(question) = self.rounds.question(id) else { return Ok(()) };
        let path = self.folder.answer_path(&question.asked.name);
        results::publish_answer(&path, self.rounds.record(), question)?;
        tracing::info!("answered {:?}; its results are in {}", question.asked.name.as_str(), path.display());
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
        let is_news = match self.rounds.is_resting() {
            true => status.waiting_for.is_some() && status.waiting_for != previous.waiting_for,
            false => self.last_logged.elapsed() >= REMIND_EVERY,
        };
        let is_due = is_new_phase || self.outcome.is_some() || self.last_written.elapsed() >= WRITE_EVERY;
        if is_new_phase || (is_news && is_due) {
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
