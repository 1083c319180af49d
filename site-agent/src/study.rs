//! Taking part in a study, from the invite to the completed table.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use htree_proto::identity::{Holder, RENEW_BEFORE};
use htree_proto::invite::Invite;
use htree_proto::wire::{self, Report, Stop, instruction, report};
use htree_proto::{PROTOCOL, unix_time};
use htree_support::failure::printable;
use htree_support::mistake;
use hyper_util::client::proxy::matcher::Matcher;

use crate::compute;
use crate::link::{Link, Unreachable, enrol, renew};
use crate::participant::Participant;
use crate::policy::{Policy, Refusal};
use crate::progress::Meter;
use crate::results::{Outcome, Places, beside};
use crate::state::State;
use crate::table::Input;

/// How long a site that has the model tries to say so.
const CONFIRMING: Duration = Duration::from_secs(10);
/// How long a site that is stopping tries to say why.
const REFUSING: Duration = Duration::from_secs(3);

/// Seconds between two looks at whether the certificate needs renewing.
const RENEW_AGAIN: i64 = 3600;

/// What an instruction asks of the site.
type Work = Box<dyn FnOnce(&mut Participant) -> Result<report::Body> + Send>;

/// One site's part in a study.
pub struct Site {
    /// The table.
    pub input: Input,
    /// The invite; needed once.
    pub invite: Option<PathBuf>,
    /// The state folder; beside the table unless given.
    pub state: Option<PathBuf>,
    /// The completed table; beside the table unless given.
    pub out: Option<PathBuf>,
    /// The policy file. Without it, that of an earlier run.
    pub policy: Option<PathBuf>,
    /// The policy of a site that has never had a file.
    pub default_policy: Policy,
    /// How long to keep trying a coordinator that cannot be reached.
    pub patience: Duration,
    /// Wait for a new study, even though the last one's model is stored.
    pub next_study: bool,
    /// Whether to follow `HTTPS_PROXY` and `NO_PROXY`.
    pub uses_proxy: bool,
}

impl Site {
    /// A site with a table, and defaults for everything else.
    pub fn new(input: Input) -> Self {
        Self {
            input,
            invite: None,
            state: None,
            out: None,
            policy: None,
            default_policy: Policy::default(),
            patience: Duration::from_secs(86_400),
            next_study: false,
            uses_proxy: false,
        }
    }

    /// Enrols if need be, answers the coordinator until the model is ready, and completes the table.
    pub async fn take_part(self, meter: Meter) -> Result<Outcome> {
        let places =
            Places::new(&self.input, &[self.invite.as_deref(), self.policy.as_deref()], self.out.as_deref())?;
        let (state, policy) = self.open().await?;
        let Holder { site, fingerprint, expires } = state.enrolment()?.holder()?;
        tracing::info!("the key of {site} has the fingerprint {fingerprint}");
        let mut participant = Participant::new(site, self.input.clone(), policy, state, meter);
        if expires > unix_time() {
            participant = self.converse(participant).await?;
        } else if participant.state.memory.finished.is_none() || self.next_study {
            return Err(mistake!(
                "this site's certificate has expired; ask the study's operator for a new invite, and give it with --invite FILE"
            ));
        }
        compute(move || participant.complete(&places)).await?
    }

    /// Answers instructions until the model is stored, and renews the certificate when that is due.
    async fn converse(&self, mut participant: Participant) -> Result<Participant> {
        participant.state.begin_run()?;
        let (mut link, mut renew_at) = (Link::enrolled(&participant.state, &self.proxies())?, 0);
        let last_study = participant
            .state
            .memory
            .finished
            .as_ref()
            .filter(|_| self.next_study)
            .map(|finished| finished.study.clone());
        let mut report = Report { protocol: PROTOCOL, run: participant.state.memory.run, body: None };
        loop {
            let finished = participant
                .state
                .memory
                .finished
                .as_ref()
                .filter(|finished| Some(&finished.study) != last_study.as_ref());
            let (is_done, patience) = (
                finished.is_some(),
                finished.map_or(self.patience, |finished| {
                    if finished.is_confirmed { Duration::ZERO } else { CONFIRMING }
                }),
            );
            let instruction = match link.exchange(&report, participant.is_masked, patience).await {
                Err(error) if is_done && error.is::<Unreachable>() => {
                    tracing::info!(
                        "the coordinator is not serving, so the stored model is used; give --next-study to wait for a new study"
                    );
                    break;
                }
                instruction => instruction?,
            };
            if unix_time() >= renew_at {
                renew_at = unix_time() + RENEW_AGAIN;
                if participant.state.enrolment()?.holder()?.expires - RENEW_BEFORE <= unix_time()
                    && let Err(error) = renew(&mut participant.state, &mut link, &self.proxies()).await
                {
                    tracing::warn!(
                        "cannot renew this site's certificate yet: {}",
                        printable(&format!("{error:#}"))
                    );
                }
            }
            let work: Work = match instruction {
                instruction::Body::Rekey(rekey) => Box::new(move |site| site.rekey(rekey)),
                instruction::Body::Release(release) => Box::new(move |site| site.release(release)),
                instruction::Body::Welcome(welcome) => Box::new(|site| site.join(welcome)),
                instruction::Body::Ask(ask) => Box::new(|site| site.answer(ask)),
                instruction::Body::Finish(finish) => Box::new(|site| site.store(finish)),
                instruction::Body::Stop(stop) => return Err(stopped(stop)),
                instruction::Body::Wait(wait) => {
                    tracing::info!("the study is {}", printable(&wait.reason));
                    report.body = None;
                    continue;
                }
                instruction::Body::Farewell(_) => {
                    participant
                        .state
                        .memory
                        .finished
                        .iter_mut()
                        .for_each(|finished| finished.is_confirmed = true);
                    participant.state.save()?;
                    if is_done {
                        break;
                    }
                    report.body = None;
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            let body;
            (body, participant) = compute(move || (work(&mut participant), participant)).await?;
            match body {
                Ok(body) => report.body = Some(body),
                Err(error) => {
                    let reason = error.downcast_ref().map_or(
                        "it has a local problem, which its own log explains".into(),
                        |Refusal(reason)| reason.clone(),
                    );
                    report.body = Some(report::Body::Refusal(wire::Refusal { reason }));
                    let _ =
                        tokio::time::timeout(REFUSING, link.exchange(&report, false, Duration::ZERO)).await;
                    return Err(error);
                }
            }
        }
        Ok(participant)
    }

    fn proxies(&self) -> Matcher {
        if self.uses_proxy { Matcher::from_env() } else { Matcher::builder().build() }
    }

    /// Opens the state folder, and enrols if need be.
    async fn open(&self) -> Result<(State, Policy)> {
        let folder = self.state.clone().unwrap_or_else(|| beside(&self.input.data, "state"));
        let stranger = || {
            mistake!(
                "this site has no identity in {} yet; ask the study's operator for an invite and give it with --invite FILE, or train on this table only with --alone",
                folder.display()
            )
        };
        let invite = self
            .invite
            .as_deref()
            .filter(|invite| invite.exists() || !State::exists(&folder))
            .map(Invite::load)
            .transpose()?;
        if invite.is_none() && !State::exists(&folder) {
            return Err(stranger());
        }
        let mut state = State::open(&folder)?;
        // A restart that forgets the flag must not fall back on the defaults.
        let policy = match (&self.policy, &state.memory.policy) {
            (Some(given), _) => Policy::load(Some(given))?,
            (None, Some(earlier)) => Policy::load(Some(earlier))
                .context("an earlier run had a policy; put it back, or name another with --policy")?,
            (None, None) => self.default_policy.clone(),
        };
        if let Some(given) = &self.policy {
            state.memory.policy = Some(std::path::absolute(given)?);
            state.save()?;
        }
        if let Some(invite) = &invite {
            enrol(&mut state, invite, &self.proxies(), self.patience).await?;
        }
        state.memory.enrolment.is_some().then_some((state, policy)).ok_or_else(stranger)
    }
}

fn stopped(Stop { reason, is_mistake }: Stop) -> anyhow::Error {
    let text = format!("the coordinator stopped: {reason}");
    if is_mistake { mistake!("{text}") } else { anyhow!(text) }
}
