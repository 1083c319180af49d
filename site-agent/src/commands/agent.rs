//! Taking part in a study, from the invite to the completed table.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use htree_proto::identity::{self, Holder};
use htree_proto::invite::Invite;
use htree_proto::unix_time;
use htree_proto::wire::{Report, report};
use htree_support::failure::printable;
use htree_support::mistake;

use super::flags::Input;
use crate::compute::compute;
use crate::link::{Link, Proxies, enrol, renew};
use crate::output::{Outcome, ResultFiles, state_beside};
use crate::privacy::{Ledger, Policy};
use crate::progress::Meter;

use crate::state::{Decision, Proposal, StateFolder};
use crate::study::{Action, Conversation, Event, Mandate, Participant, Task};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(86_400);
/// How long a site that is stopping tries to say why.
const REFUSING: Duration = Duration::from_secs(3);
/// How often an agent that waits for the coordinator looks whether a person has decided on something.
const LOOK_FOR_DECISIONS: Duration = Duration::from_millis(250);

/// What is done with the outcome each time that the table is completed.
type Show = fn(&Outcome);

/// What a person has decided, by the id of each proposal that has a decision.
type Decisions = Vec<(String, Decision)>;

fn decisions(state: &StateFolder) -> Decisions {
    let decided = |proposal: &Proposal| Some((proposal.id.clone(), proposal.decision(state.folder()).ok()??));
    state.memory.agenda.iter().filter_map(decided).collect()
}

/// Ends once the decisions are no longer those that a `report` rests on, which were made `before`. Only a standing rests on any.
async fn new_decision(report: &Report, before: &Decisions, state: &StateFolder) {
    if state.memory.agenda.is_empty() || !matches!(report.body, Some(report::Body::Standing(_))) {
        return std::future::pending().await;
    }
    loop {
        tokio::time::sleep(LOOK_FOR_DECISIONS).await;
        if decisions(state) != *before {
            return;
        }
    }
}

/// Completes the table of a site that stays, unless that is done. A failure must not keep it from further questions.
fn complete_and_go_on(mut participant: Participant, show: Show) -> Participant {
    match (!participant.is_completed()).then(|| participant.complete()) {
        Some(Ok(outcome)) => show(&outcome),
        Some(Err(error)) => tracing::warn!(
            "cannot complete the table until this is mended and the agent is restarted: {error:#}"
        ),
        None => {}
    }
    participant
}

/// A site's agent: its table, and how it takes part in a study.
pub struct Agent {
    /// The table.
    pub input: Input,
    /// The invite; needed once.
    pub invite: Option<PathBuf>,
    /// The state folder; beside the table unless given.
    pub state: Option<PathBuf>,
    /// The completed table; beside the table unless given.
    pub out: Option<PathBuf>,
    /// Whether the completed table says which cells were filled. It does too if an earlier run for this study asked for that.
    pub mark: bool,
    /// The policy file. Without it, that of an earlier run.
    pub policy: Option<PathBuf>,
    /// The policy of a site that has never had a file.
    pub default_policy: Policy,
    /// How long to keep trying a coordinator that cannot be reached.
    pub patience: Duration,
    /// Whether to wait for a new study, even though the last one's model is stored.
    pub next_study: bool,
    /// Whether to follow `HTTPS_PROXY` and `NO_PROXY`.
    pub uses_proxy: bool,
}

impl Agent {
    /// An agent with a table, and defaults for everything else.
    pub fn new(input: Input) -> Self {
        Self {
            input,
            invite: None,
            state: None,
            out: None,
            mark: false,
            policy: None,
            default_policy: Policy::default(),
            patience: DEFAULT_PATIENCE,
            next_study: false,
            uses_proxy: false,
        }
    }

    /// Enrols if need be, answers the coordinator until the model is ready, and completes the table.
    pub async fn take_part(self, meter: Meter) -> Result<Outcome> {
        let mut participant = self.attend(Mandate::default(), meter, |_| ()).await?;
        compute(move || participant.complete()).await?
    }

    /// Approves and answers the open questions, and leaves the table as it is.
    pub async fn answer_questions(self, meter: Meter) -> Result<()> {
        let participant =
            self.attend(Mandate { questions: true, ..Mandate::default() }, meter, |_| ()).await?;
        participant.failure.map_or(Ok(()), Err)
    }

    /// Does whatever waits for the site, and completes the table unless the run was for questions alone. If it `stays`, it ends only on an error.
    pub async fn run(self, stays: bool, meter: Meter, show: Show) -> Result<()> {
        let mut participant = self.attend(Mandate { stays, ..Mandate::default() }, meter, show).await?;
        compute(move || {
            if !participant.may_skip_completion() {
                show(&participant.complete()?);
            }
            participant.failure.map_or(Ok(()), Err)
        })
        .await?
    }

    /// Enrols if need be, and answers the coordinator until it has nothing more for the site.
    async fn attend(mut self, mandate: Mandate, meter: Meter, show: Show) -> Result<Participant> {
        // A wrong path must show before the invite is used up.
        self.result_files()?;
        let (state, policy) = self.open().await?;
        let files = (self.input.table_file(), self.result_files()?);
        let Holder { site, fingerprint, expires } = state.enrolment()?.holder()?;
        tracing::info!("the key of {site} has the fingerprint {fingerprint}");
        tracing::info!(
            "the study's authority has the fingerprint {}",
            identity::fingerprint(&state.enrolment()?.authority)?
        );
        let mandate = Mandate { next_study: self.next_study && state.memory.has_standing(), ..mandate };
        let participant = Participant::new(files, (policy, mandate), state, meter)?;
        if expires > unix_time() {
            return self.converse(participant, expires, mandate.stays, show).await;
        }
        if participant.state.memory.finished.is_none() || self.next_study || mandate.stays {
            return Err(mistake!(
                "this site's certificate has expired; ask the study's operator for a new invite, and give it with --invite FILE"
            ));
        }
        Ok(participant)
    }

    /// Carries out the conversation's actions until it has no more. The certificate `expires` at that time.
    async fn converse(
        &self,
        mut participant: Participant,
        expires: i64,
        stays: bool,
        show: Show,
    ) -> Result<Participant> {
        participant.state.begin_run()?;
        let mut link = Link::enrolled(&participant.state, &self.proxies())?;
        let (mut conversation, first) =
            Conversation::begin(&participant.state.memory, expires, self.patience, self.next_study, stays);
        let (mut actions, mut decided) = (VecDeque::from(first), Vec::new());
        while let Some(action) = actions.pop_front() {
            let event = match action {
                Action::Send { report, patience } => {
                    let report = Report { held_model: participant.held_model(), ..report };
                    tokio::select! {
                        reply = link.exchange(&report, participant.is_masked, patience) => Some(Event::Reply(reply)),
                        () = new_decision(&report, &decided, &participant.state) => {
                            actions.push_back(Action::Perform(Task::Poll));
                            None
                        }
                    }
                }
                Action::Perform(task) => {
                    let outcome;
                    decided = decisions(&participant.state);
                    (outcome, participant) =
                        compute(move || (participant.perform(task), participant)).await?;
                    Some(Event::Performed(outcome))
                }
                Action::Complete => {
                    participant = compute(move || complete_and_go_on(participant, show)).await?;
                    None
                }
                Action::Renew => self.renew(&mut participant.state, &mut link).await?,
                Action::Confirm => participant.confirm().map(|()| None)?,
                Action::Tell(text) => {
                    tracing::info!("{text}");
                    None
                }
                Action::Pause(time) => {
                    tokio::time::sleep(time).await;
                    None
                }
                Action::Refuse(report) => {
                    let _ =
                        tokio::time::timeout(REFUSING, link.exchange(&report, false, Duration::ZERO)).await;
                    None
                }
                Action::Fail(error) => return Err(error),
            };
            if let Some(event) = event {
                actions.extend(conversation.handle(event, &participant.state.memory, unix_time()));
            }
        }
        Ok(participant)
    }

    /// Renews the site's certificate. A failure only draws a warning, because the old certificate holds for a while yet.
    async fn renew(&self, state: &mut StateFolder, link: &mut Link) -> Result<Option<Event>> {
        if let Err(error) = renew(state, link, &self.proxies()).await {
            tracing::warn!("cannot renew this site's certificate yet: {}", printable(&format!("{error:#}")));
            return Ok(None);
        }
        Ok(Some(Event::Renewed { expires: state.enrolment()?.holder()?.expires }))
    }

    fn result_files(&self) -> Result<ResultFiles> {
        let others = [self.invite.as_deref(), self.policy.as_deref()];
        ResultFiles::new(&self.input.table_file(), &others, self.out.as_deref(), self.mark)
    }

    /// Keeps `--settings` and `--mark` for a rerun, which would otherwise replace the results with ones in other units, or without marks.
    fn recall_flags(&mut self, state: &mut StateFolder) -> Result<()> {
        let memory = &mut state.memory;
        match (&self.input.settings, &memory.settings) {
            (Some(given), _) if given.is_file() => {
                // JSON holds no path that is not UTF-8.
                memory.settings = Some(std::path::absolute(given)?).filter(|path| path.to_str().is_some());
            }
            (None, Some(earlier)) if !earlier.exists() => {
                return Err(mistake!(
                    "an earlier run had the settings {}; put them back, or name others with --settings (an empty file for none)",
                    earlier.display()
                ));
            }
            (None, Some(earlier)) => {
                tracing::info!("using the settings of an earlier run, {}", earlier.display());
                self.input.settings = Some(earlier.clone());
            }
            _ => {}
        }
        let begins_anew = self.next_study && memory.finished.is_some();
        self.mark |= memory.mark && !begins_anew;
        memory.mark = self.mark;
        // A folder without an identity must not pass for a study's. Enrolling saves it.
        if memory.enrolment.is_some() { state.save() } else { Ok(()) }
    }

    fn proxies(&self) -> Proxies {
        if self.uses_proxy { Proxies::from_env() } else { Proxies::default() }
    }

    /// Opens the state folder, and enrols if need be.
    async fn open(&mut self) -> Result<(StateFolder, Policy)> {
        let folder = self.state.clone().unwrap_or_else(|| state_beside(&self.input.data));
        let stranger = || {
            mistake!(
                "this site has no identity in {} yet; ask the study's operator for an invite and give it with --invite FILE, or train on this table only with --alone",
                folder.display()
            )
        };
        let invite = self
            .invite
            .as_deref()
            .filter(|invite| invite.exists() || !StateFolder::exists(&folder))
            .map(Invite::load)
            .transpose()?;
        if invite.is_none() && !StateFolder::exists(&folder) {
            return Err(stranger());
        }
        let mut state = StateFolder::open(&folder)?;
        // A restart that forgets the flag must not fall back on the defaults.
        let policy = match &self.policy {
            Some(given) => Policy::load(Some(given))?,
            None => Policy::remembered(&state.memory)?.unwrap_or_else(|| self.default_policy.clone()),
        };
        if let Some(given) = &self.policy {
            state.memory.policy = Some(std::path::absolute(given)?);
            state.save()?;
        }
        self.recall_flags(&mut state)?;
        let (held, named) = (folder.clone(), policy.ledger().map(Path::to_owned));
        let warning = compute(move || {
            let mut locked = Ledger::lock(&held, named.as_deref())?;
            let warning = locked.ledger.warning();
            locked.carry_over().map(|()| warning)
        });
        let warnings = policy.budget_warning().into_iter().chain(warning.await??);
        warnings.for_each(|warning| tracing::warn!("{warning}"));
        if let Some(invite) = &invite {
            enrol(&mut state, invite, &self.proxies(), self.patience).await?;
        }
        state.memory.enrolment.is_some().then_some((state, policy)).ok_or_else(stranger)
    }
}
