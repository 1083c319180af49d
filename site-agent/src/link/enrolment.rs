//! Trading an invite for a certificate, and renewing that. The key is made here and never leaves.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use htree_proto::audit::AuditEntry;
use htree_proto::identity::{Holder, certificate};
use htree_proto::invite::Invite;
use htree_proto::wire::enrolment_client::EnrolmentClient;
use htree_proto::wire::study_client::StudyClient;
use htree_proto::wire::{EnrolRequest, RenewRequest};
use htree_proto::{PROTOCOL, digest};
use htree_support::files::{self, Access};
use htree_support::mistake;
use rcgen::{CertificateParams, KeyPair};

use super::connection::Link;
use super::proxy::Proxies;
use super::route::Route;
use crate::privacy::Ledger;
use crate::state::{Enrolment, KEY, StateFolder};

/// A request to certify the site's key, in DER.
fn signing_request(state: &StateFolder) -> Result<bytes::Bytes> {
    let key = KeyPair::from_pem(&state.key()?).with_context(|| {
        format!("{} is damaged; remove it and ask for a new invite", state.path(KEY).display())
    })?;
    Ok(CertificateParams::default().serialize_request(&key)?.der().to_vec().into())
}

/// Gets a new certificate for the same key, so that peers' pins still hold, and replaces `link` by one that
/// uses it.
pub(crate) async fn renew(state: &mut StateFolder, link: &mut Link, proxies: &Proxies) -> Result<()> {
    let request = RenewRequest { protocol: PROTOCOL, signing_request: signing_request(state)? };
    let renew = |channel| async { StudyClient::new(channel).renew(request.clone()).await };
    let granted = link.call(AuditEntry::renewal(&request), Duration::ZERO, renew).await?;
    let (old, renewed) =
        (state.enrolment()?.holder()?, Enrolment { certificate: granted.pem, ..state.enrolment()?.clone() });
    let new = renewed.holder()?;
    ensure!((new.site, new.fingerprint) == (old.site, old.fingerprint), "it is for another site or key");
    state.memory.enrolment = Some(renewed);
    state.save()?;
    *link = Link::enrolled(state, proxies)?;
    tracing::info!("renewed this site's certificate");
    Ok(())
}

/// How to give an invite a state folder of its own, without starting the site's privacy budget afresh.
fn advice_on_another_folder(ledger: &Ledger) -> String {
    let spent = ledger.total(None);
    match ledger.shared_path() {
        Some(path) => format!(
            "give this invite its own folder with --state, and a --policy whose `ledger` is {}, so that all studies share one privacy budget",
            path.display()
        ),
        None if spent.studies > 0 => format!(
            "it has spent {spent}, which another folder would not count. First add `ledger = \"ledger.json\"` to the policy, and run this command again with that --policy, which enters the spending there"
        ),
        None => "give this invite its own folder with --state. If the site joins private studies, give both folders one --policy with a `ledger`, so that they share one privacy budget".to_owned(),
    }
}

/// Trades the invite's token for a certificate. If the invite has been used here before, only its address is
/// noted.
pub(crate) async fn enrol(
    state: &mut StateFolder,
    invite: &Invite,
    proxies: &Proxies,
    patience: Duration,
) -> Result<()> {
    if let Some(known) = &mut state.memory.enrolment {
        let site = known.holder()?.site;
        if certificate(&known.authority)? != certificate(&invite.authority)? || site != invite.site {
            return Err(mistake!(
                "{} belongs to another study or site ({site}); {}",
                state.path("").display(),
                advice_on_another_folder(&Ledger::read(state.folder(), None)?)
            ));
        }
        if known.token_digest == digest(&invite.token) {
            known.address.clone_from(&invite.address);
            return Ok(());
        }
    }
    // The key is on disk before it is used, so that a lost reply can be asked for again.
    let path = state.path(KEY);
    if !path.exists() {
        files::write(&path, KeyPair::generate()?.serialize_pem(), Access::Owner)?;
    }
    let signing_request = signing_request(state)?;
    let request = EnrolRequest { protocol: PROTOCOL, token: invite.token.clone(), signing_request };

    let mut link = Link::new(Route::new(&invite.address, &invite.authority, None, proxies)?, state)?;
    let granted = link
        .call(AuditEntry::enrolment(&request), patience, |channel| async {
            EnrolmentClient::new(channel).enrol(request.clone()).await
        })
        .await?;
    let site = Holder::of(&certificate(&granted.pem)?)?.site;
    state.memory.enrolment = Some(Enrolment {
        address: invite.address.clone(),
        authority: invite.authority.clone(),
        certificate: granted.pem,
        token_digest: digest(&invite.token),
    });
    state.save()?;
    tracing::info!("enrolled as {site}");
    Ok(())
}
