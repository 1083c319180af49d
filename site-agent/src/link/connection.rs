//! Calls to the coordinator: each is logged before it is sent, and tried again while its failure may pass.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use htree_proto::audit::{AuditEntry, AuditLog};
use htree_proto::wire::Report;
use htree_proto::wire::instruction::Body;
use htree_proto::wire::study_client::StudyClient;
use htree_support::mistake;
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use super::proxy::Proxies;
use super::route::{CallFailure, Route};
use crate::state::{Enrolment, StateFolder};

/// The shortest pause between two tries of a call.
const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// Each pause is this share of the time waited so far.
const PAUSE_GROWTH: f64 = 0.25;
/// How often a problem that lasts is logged again.
const REMIND_EVERY: Duration = Duration::from_secs(60);

/// The coordinator stayed out of reach for as long as the site was to wait.
#[derive(Debug, thiserror::Error)]
#[error("{0}. Gave up for now; run the same command again to carry on, or wait longer with --retry-seconds")]
pub(crate) struct Unreachable(pub(crate) String);

/// A site's link to its coordinator.
pub(crate) struct Link {
    route: Route,
    /// The open connection, if the last call succeeded.
    channel: Option<Channel>,
    /// Every message passes through [`Self::call`], which notes it here before sending it.
    audit: AuditLog,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.audit.announce();
    }
}

impl Link {
    /// A link that connects when it is first used.
    pub(super) fn new(route: Route, state: &StateFolder) -> Result<Self> {
        Ok(Self { route, channel: None, audit: AuditLog::open(&state.path(""))? })
    }

    /// The link of a site that has enrolled.
    pub(crate) fn enrolled(state: &StateFolder, proxies: &Proxies) -> Result<Self> {
        let Enrolment { address, authority, certificate, .. } = state.enrolment()?;
        Self::new(Route::new(address, authority, Some((certificate, &state.key()?)), proxies)?, state)
    }

    /// Says what a gRPC error means, and whether trying again could help.
    fn classify(&self, status: &Status) -> CallFailure {
        let (target, message) = (self.route.target(), status.message());
        match status.code() {
            Code::Unauthenticated
            | Code::PermissionDenied
            | Code::FailedPrecondition
            | Code::InvalidArgument => {
                CallFailure::Permanent(mistake!("the coordinator at {target} refused: {message}"))
            }
            Code::Unimplemented => CallFailure::Permanent(mistake!(
                "the coordinator at {target} speaks another version of the protocol; install the same release at both"
            )),
            Code::OutOfRange => CallFailure::Permanent(anyhow!(
                "a message is too large ({message}); skip some columns, or choose a smaller model"
            )),
            _ => CallFailure::Transient(format!(
                "lost the connection to the coordinator at {target} ({message})"
            )),
        }
    }

    /// Makes a call, again and again for up to `patience` after it first fails.
    pub(super) async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &mut self,
        entry: AuditEntry,
        patience: Duration,
        call: impl Fn(Channel) -> F,
    ) -> Result<T> {
        let (mut first_failure, mut last_warning) = (None, None::<(String, Instant)>);
        loop {
            let channel = match self.channel.take() {
                Some(channel) => Ok(channel),
                None => self.route.dial().await,
            };
            if channel.is_ok() {
                self.audit.append(entry.clone())?;
            }
            let failure = match channel {
                Ok(channel) => match call(channel.clone()).await {
                    Ok(response) => {
                        self.channel = Some(channel);
                        return Ok(response.into_inner());
                    }
                    Err(status) => self.classify(&status),
                },
                Err(failure) => failure,
            };
            let problem = match failure {
                CallFailure::Transient(problem) => problem,
                CallFailure::Permanent(error) => return Err(error),
            };
            let waited = first_failure.get_or_insert_with(Instant::now).elapsed();
            if waited >= patience {
                return Err(Unreachable(problem).into());
            }
            if last_warning.as_ref().is_none_or(|(warned_of, warned_at)| {
                *warned_of != problem || warned_at.elapsed() >= REMIND_EVERY
            }) {
                tracing::warn!("{}; trying again", htree_support::failure::printable(&problem));
                last_warning = Some((problem, Instant::now()));
            }
            tokio::time::sleep(
                waited.mul_f64(PAUSE_GROWTH).clamp(SHORTEST_PAUSE, LONGEST_PAUSE).min(patience - waited),
            )
            .await;
        }
    }

    /// Delivers a report, and returns the next instruction.
    pub(crate) async fn exchange(
        &mut self,
        report: &Report,
        is_masked: bool,
        patience: Duration,
    ) -> Result<Body> {
        let exchange = |channel| async {
            StudyClient::new(channel)
                .max_decoding_message_size(htree_proto::MAX_MESSAGE)
                .exchange(report.clone())
                .await
        };
        let instruction = self.call(AuditEntry::sent(report, is_masked), patience, exchange).await?;
        instruction.body.ok_or_else(|| mistake!("the coordinator sent an instruction that this release does not know; install the same release at both"))
    }
}
