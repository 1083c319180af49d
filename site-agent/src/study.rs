//! Taking part in a study, from the invite to the completed table.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use htree_proto::PROTOCOL;
use htree_proto::identity::{Holder, SiteName, certificate};
use htree_proto::invite::Invite;
use htree_proto::wire::{self, Report, Stop, instruction, report};
use htree_support::failure::printable;
use htree_support::{files, mistake};
use hyper_util::client::proxy::matcher::Matcher;

use crate::compute;
use crate::link::{Link, Route, Unreachable, enrol};
use crate::participant::{Participant, Refusal};
use crate::progress::Meter;
use crate::results::{Outcome, Places, beside};
use crate::state::{KEY, State};
use crate::table::Input;

/// How long a site that has the model tries to say so.
const CONFIRMING: Duration = Duration::from_secs(10);
/// How long a site that is stopping tries to say why.
const REFUSING: Duration = Duration::from_secs(3);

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
            patience: Duration::from_secs(86_400),
            next_study: false,
            uses_proxy: false,
        }
    }

    /// Enrols if need be, answers the coordinator until the model is ready, and completes the table.
    pub async fn take_part(self, meter: Meter) -> Result<Outcome> {
        let places = Places::new(&self.input.data, self.out.as_deref())?;
        let (state, site, link) = self.connect().await?;
        let mut participant = Participant::new(site, self.input.clone(), state, meter);
        match link {
            Some(link) => participant = self.converse(participant, link).await?,
            None if participant.state.memory.finished.is_some() && !self.next_study => {}
            None => {
                return Err(mistake!(
                    "this site's certificate has expired; ask the study's operator for a new invite, and give it with --invite FILE"
                ));
            }
        }
        compute(move || participant.complete(&places)).await?
    }

    /// Answers instructions until the model is stored.
    async fn converse(&self, mut participant: Participant, mut link: Link) -> Result<Participant> {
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
            let instruction = match link.exchange(&report, patience).await {
                Err(error) if is_done && error.is::<Unreachable>() => {
                    tracing::info!(
                        "the coordinator is not serving, so the stored model is used; give --next-study to wait for a new study"
                    );
                    break;
                }
                instruction => instruction?,
            };
            let work: Work = match instruction {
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
                    let _ = tokio::time::timeout(REFUSING, link.exchange(&report, Duration::ZERO)).await;
                    return Err(error);
                }
            }
        }
        Ok(participant)
    }

    /// There is no link if the site's certificate has expired.
    async fn connect(&self) -> Result<(State, SiteName, Option<Link>)> {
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
        let proxies = if self.uses_proxy { Matcher::from_env() } else { Matcher::builder().build() };
        if let Some(invite) = &invite {
            enrol(&mut state, invite, &proxies, self.patience).await?;
        }
        let enrolment = state.memory.enrolment.clone().ok_or_else(stranger)?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let holder = Holder::of(&certificate(&enrolment.certificate)?)?;
        if holder.expires <= now.as_secs() as i64 {
            return Ok((state, holder.site, None));
        }
        state.memory.run = (now.as_micros() as u64).max(state.memory.run.saturating_add(1));
        state.save()?;
        let key = files::read_text(&state.path(KEY))?;
        let route = Route::new(
            &enrolment.address,
            &enrolment.authority,
            Some((&enrolment.certificate, &key)),
            &proxies,
        )?;
        Ok((state, holder.site, Some(Link::new(route))))
    }
}

fn stopped(Stop { reason, is_mistake }: Stop) -> anyhow::Error {
    let text = format!("the coordinator stopped: {reason}");
    if is_mistake { mistake!("{text}") } else { anyhow!(text) }
}
