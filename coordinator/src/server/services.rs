//! The gRPC services: a thin shell that establishes who is calling.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use htree_proto::audit::AuditEntry;
use htree_proto::identity::{Holder, SiteName, certificate};
use htree_proto::masks;
use htree_proto::wire::enrolment_server::Enrolment;
use htree_proto::wire::instruction::Body;
use htree_proto::wire::study_server::Study;
use htree_proto::wire::{Certificate, EnrolRequest, Instruction, RenewRequest, Report, Stop, Wait, report};
use htree_proto::{PROTOCOL, digest};
use htree_support::failure::Mistake;
use htree_support::mistake;
use rcgen::{CertificateSigningRequestParams, PublicKeyData};
use serde_json::json;
use tokio::sync::{mpsc, oneshot};
use tonic::{Request, Response, Status};

use super::http::LatestSnapshot;
use super::throttle::Throttle;
use crate::authority::Authority;
use crate::folder::Folder;
use crate::registry::Registry;

/// A call is answered at least this often, so that no firewall sees it idle.
const LONGEST_POLL: Duration = Duration::from_secs(15);
/// A site that stays for months would fill both audit logs at that pace, so its calls rely on the keepalives.
const LONGEST_STAYING_POLL: Duration = Duration::from_secs(3600);

/// A site's report, and where its instruction goes.
pub(super) struct Call {
    pub(super) holder: Holder,
    pub(super) report: Report,
    /// The report's entry in the audit log. The call's own task makes it, so that reports are hashed in
    /// parallel.
    pub(super) entry: AuditEntry,
    pub(super) reply: oneshot::Sender<Body>,
}

/// What the handlers of both gRPC services share.
#[derive(Clone)]
pub(super) struct Services {
    pub(super) folder: Folder,
    pub(super) authority: Arc<Authority>,
    pub(super) key_verifier: masks::KeyVerifier,
    pub(super) throttle: Arc<Throttle>,
    pub(super) calls: mpsc::Sender<Call>,
    pub(super) latest: LatestSnapshot,
}

/// Refuses a protocol that this release does not know. Earlier ones pass, because enrolment and renewal are
/// the same in all of them.
fn check_protocol(site_protocol: u32) -> Result<(), Status> {
    if (1..=PROTOCOL).contains(&site_protocol) {
        return Ok(());
    }
    Err(Status::failed_precondition(format!(
        "the site speaks protocol {site_protocol} and the coordinator protocol {PROTOCOL}; install the same release at both"
    )))
}

/// Tells a site with an earlier protocol which release to install. This is an instruction and not an error,
/// because a site renews its certificate only once it has had an instruction.
fn upgrade_instruction(site: &SiteName, site_protocol: u32) -> Body {
    let release = env!("CARGO_PKG_VERSION");
    tracing::warn!("{site} speaks protocol {site_protocol}, and was told to install release {release}");
    let reason = format!(
        "this site speaks protocol {site_protocol} and the study protocol {PROTOCOL}; install release {release} of site-agent, and run the same command again"
    );
    Body::Stop(Stop { reason, is_mistake: true, is_for_all: false })
}

/// Finds the caller in its certificate. This runs before a message is read, so that a caller without one
/// cannot make the coordinator buffer it.
pub(super) fn authenticate(mut request: Request<()>) -> Result<Request<()>, Status> {
    let certificates = request.peer_certs();
    let holder = certificates.as_ref().and_then(|chain| Holder::of(chain.first()?).ok());
    let holder = holder.ok_or_else(|| {
        Status::unauthenticated("this call needs a site's certificate; enrol with --invite first")
    })?;
    // TLS looks at the date only when a connection opens.
    if holder.expires <= htree_proto::unix_time() {
        return Err(Status::unauthenticated(
            "the site's certificate has expired; ask the study's operator for a new invite",
        ));
    }
    request.extensions_mut().insert(holder);
    Ok(request)
}

/// The caller that [`authenticate`] found.
fn holder<T>(request: &Request<T>) -> Result<Holder, Status> {
    request
        .extensions()
        .get()
        .cloned()
        .ok_or_else(|| Status::unauthenticated("this call needs a site's certificate"))
}

impl Services {
    /// The caller's address, unless that has asked for too many certificates.
    fn check_throttle<T>(&self, request: &Request<T>) -> Result<Option<IpAddr>, Status> {
        let peer = request.remote_addr().map(|peer| peer.ip());
        if self.throttle.is_blocked(peer, Instant::now()) {
            return Err(Status::resource_exhausted(
                "too many requests for certificates came from this address; wait a minute",
            ));
        }
        Ok(peer)
    }

    /// Certifies the key in a signing request. `entitled_site` finds the site for the key's fingerprint, or
    /// refuses.
    fn certify(
        &self,
        signing_request: &[u8],
        entitled_site: impl FnOnce(&mut Registry, &str) -> Result<SiteName>,
    ) -> Result<Response<Certificate>, Status> {
        let request = CertificateSigningRequestParams::from_der(&signing_request.into())
            .map_err(|_| Status::invalid_argument("the signing request is damaged"))?;
        let certified = self.folder.change_registry(|registry| {
            let fingerprint = digest(request.public_key.subject_public_key_info());
            let site = entitled_site(registry, &fingerprint)?;
            let pem = self.authority.certify_site(&site, &request.public_key)?;
            let expires = Holder::of(&certificate(&pem)?)?.expires;
            registry.sites.entry(site.clone()).or_default().certificate_expires = Some(expires);
            self.folder.audit(AuditEntry::event(
                "certificate",
                Some(&site),
                json!({ "fingerprint": fingerprint }),
            ))?;
            tracing::info!("issued a certificate to {site}");
            Ok(pem)
        });
        certified.map(|pem| Response::new(Certificate { pem })).map_err(|error| {
            match error.downcast::<Mistake>() {
                Ok(Mistake(reason)) => Status::permission_denied(reason),
                Err(error) => {
                    tracing::error!("cannot issue a certificate: {error:#}");
                    Status::unavailable("the coordinator cannot issue certificates just now")
                }
            }
        })
    }
}

#[tonic::async_trait]
impl Enrolment for Services {
    async fn enrol(&self, request: Request<EnrolRequest>) -> Result<Response<Certificate>, Status> {
        let peer = self.check_throttle(&request)?;
        let EnrolRequest { protocol, token, signing_request } = request.into_inner();
        check_protocol(protocol)?;
        let granted = self.certify(&signing_request, |registry, fingerprint| {
            registry
                .redeem(&token, fingerprint, htree_proto::unix_time())
                .map_err(|reason| mistake!("{reason}; ask the study's operator for a new one"))
        });
        self.throttle.charge(peer, granted.is_ok());
        granted
    }
}

#[tonic::async_trait]
impl Study for Services {
    async fn exchange(&self, request: Request<Report>) -> Result<Response<Instruction>, Status> {
        let (holder, report) = (holder(&request)?, request.into_inner());
        check_protocol(report.protocol)?;
        if report.protocol < PROTOCOL {
            return Ok(Response::new(Instruction {
                body: Some(upgrade_instruction(&holder.site, report.protocol)),
            }));
        }
        // Otherwise one site's bad key would make all the others refuse.
        if let Some(report::Body::Key(key)) = &report.body
            && !self
                .key_verifier
                .verify(key, htree_proto::unix_time())
                .is_ok_and(|signer| signer.site == holder.site && signer.fingerprint == holder.fingerprint)
        {
            return Err(Status::permission_denied("the key is not signed by the site that sent it"));
        }
        let entry = AuditEntry::received(&holder.site, &report);
        let is_staying =
            matches!(&report.body, Some(report::Body::Standing(standing)) if standing.is_staying);
        let (reply, instruction) = oneshot::channel();
        let gone = || Status::unavailable("the coordinator is stopping");
        self.calls.send(Call { holder, report, entry, reply }).await.map_err(|_| gone())?;
        let body = match tokio::time::timeout(
            if is_staying { LONGEST_STAYING_POLL } else { LONGEST_POLL },
            instruction,
        )
        .await
        {
            Ok(body) => body.map_err(|_| gone())?,
            Err(_) => Body::Wait(Wait {
                reason: self.latest.borrow().status.waiting_for.clone().unwrap_or_default(),
            }),
        };
        Ok(Response::new(Instruction { body: Some(body) }))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Result<Response<Certificate>, Status> {
        let peer = self.check_throttle(&request)?;
        self.throttle.charge(peer, true);
        let (holder, RenewRequest { protocol, signing_request }) = (holder(&request)?, request.into_inner());
        check_protocol(protocol)?;
        self.certify(&signing_request, |registry, fingerprint| {
            if registry.admits(&holder) && fingerprint == holder.fingerprint {
                return Ok(holder.site);
            }
            Err(mistake!(
                "only an enrolled site's own key is renewed; ask the study's operator for a new invite"
            ))
        })
    }
}
